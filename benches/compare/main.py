"""The command line. `run` starts it, with the peers on PATH and DOORWARD_BIN set."""

import argparse
import os
import resource
import shlex
import signal
import sys
import textwrap
import time
from contextlib import ExitStack
from pathlib import Path

import chart
import gateway
import report
from cases import CASES, Trial
from gateway import SETUPS, Build
from load import warm_up
from processes import LOAD_CORE, BenchmarkError
from stage import Stage


def _bounded(text: str) -> int:
    if not text.isdigit() or not 1 <= int(text) <= 3000:
        raise argparse.ArgumentTypeError("must be a whole number from 1 to 3000")
    return int(text)


def _arguments() -> argparse.Namespace:
    cases = "\n".join(f"  {name:<16} {case.__doc__}" for name, case in CASES.items())
    setups = textwrap.indent(textwrap.fill(", ".join(SETUPS)), "  ")
    parser = argparse.ArgumentParser(
        prog="benches/compare/run",
        description="Measures Doorward beside other proxies, and prints Markdown tables.\n"
        "Exits with 1 if a run was invalid. A missed target is only reported.",
        epilog=f"cases:\n{cases}\n\nset-ups for --hold:\n{setups}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="the cases to run (default: all)")
    add("--rounds", type=_bounded, default=15, metavar="N", help="rounds (default: 15)")
    add("--seconds", type=_bounded, default=1, metavar="N", help="length of a run (default: 1)")
    add("--chart", type=Path, metavar="FILE", help="draw the peers case as an SVG")
    add("--against", type=Path, metavar="BIN", help="measure another Doorward binary as well")
    add("--profile", type=Path, metavar="DIR", help="keep the instructions case's profiles here")
    add("--hold", choices=SETUPS, metavar="SETUP", help="start one set-up for a profiler, and wait")
    add("--hold-seconds", type=_bounded, default=600, metavar="N", help="how long (default: 600)")
    args = parser.parse_intermixed_args()

    if args.hold and (args.cases or args.chart or args.against):
        parser.error("--hold goes without cases, --chart and --against")
    args.cases = list(dict.fromkeys(args.cases or CASES))
    if unknown := [name for name in args.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]}; choose from {', '.join(CASES)}")
    if args.chart and "peers" not in args.cases:
        parser.error("--chart needs the peers case")
    if args.chart and not args.chart.parent.is_dir():
        parser.error(f"there is no folder {args.chart.parent}")
    if args.profile and not args.profile.is_dir():
        parser.error(f"there is no folder {args.profile}")
    if args.against and not (args.against.is_file() and os.access(args.against, os.X_OK)):
        parser.error(f"{args.against} is not a program")
    if not LOAD_CORE:
        parser.error("two cores are needed")
    return args


def _measure(stage: Stage, builds: list[Build], args: argparse.Namespace) -> None:
    print(report.conditions(builds, args.rounds, args.seconds), flush=True)
    targets = []
    for name in args.cases:
        print(f"{name}:", file=sys.stderr)
        with ExitStack() as stack:
            trial = Trial(stage, stack, builds, args.rounds, args.seconds, args.profile)
            CASES[name](trial)
        targets += trial.result.targets
        if trial.result.contenders:
            title = str(CASES[name].__doc__).removesuffix(".")
            print(report.section(title, trial.result), flush=True)
        if name == "peers" and args.chart:
            args.chart.write_text(chart.draw(trial.result.contenders), encoding="utf-8")
    print(report.summary(builds, targets), end="")


def _hold(stage: Stage, build: Build, args: argparse.Namespace) -> None:
    with ExitStack() as stack:
        contender = gateway.start(stage, stack, build, SETUPS[args.hold])
        warm_up(stage, contender)
        server = contender.server
        load = ["taskset", "-c", str(min(LOAD_CORE)), *contender.wrk_command(args.seconds)]
        print(f"pid: {server.process.pid}")
        print(f"config: {server.log.with_name('doorward.yaml')}")
        print(f"load: {shlex.join(load)}")
        print(f"stop: kill {os.getpid()}", flush=True)
        print(f"Holding for {args.hold_seconds} s.", file=sys.stderr)
        for _ in range(args.hold_seconds):
            time.sleep(1)
            if server.process.poll() is not None:
                raise server.failure("the gateway ended")
            if SETUPS[args.hold].log_to_file:
                os.truncate(server.log, 0)


def main() -> int:
    args = _arguments()
    builds = [Build("Doorward", Path(os.environ["DOORWARD_BIN"]).resolve())]
    if args.against:
        builds.append(Build("Other build", args.against.resolve()))

    os.sched_setaffinity(0, LOAD_CORE)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # The servers have sessions of their own, so only an orderly exit ends them.
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda number, _: sys.exit(128 + number))

    try:
        with ExitStack() as stack:
            stage = Stage(stack)
            if args.hold:
                _hold(stage, builds[0], args)
            else:
                _measure(stage, builds, args)
    except (BenchmarkError, OSError) as error:
        print(f"benches/compare/run: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
