"""Writes the results as Markdown."""

import os
import platform
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gateway import Build
from load import CONNECTIONS, Contender
from processes import CONTENDER_CORE, LOAD_CORE, output_of

TIMES = "\N{MULTIPLICATION SIGN}"

_VERSION_COMMANDS = {
    "nginx": "nginx -v",
    "HAProxy": "haproxy -v",
    "Envoy": "envoy --version",
    "Apache": "apache2 -v",
    "mod_auth_openidc": "dpkg-query --show libapache2-mod-auth-openidc",
    "oauth2-proxy": "oauth2-proxy --version",
    "Redis": "redis-server --version",
    "wrk": "wrk -v",
}


@dataclass(frozen=True)
class Target:
    what: str
    # One for each build. The first is judged.
    values: list[float]
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    def cells(self) -> list[str]:
        digits = {TIMES: 2, "instructions": 0}.get(self.unit, 1)
        cells = [self.what, *(f"{value:.{digits}f} {self.unit}" for value in self.values)]
        if self.at_most is not None:
            goal, met = f"at most {self.at_most:g}", self.values[0] <= self.at_most
        elif self.at_least is not None:
            goal, met = f"at least {self.at_least:g}", self.values[0] >= self.at_least
        else:
            return [*cells, "", ""]
        return [*cells, f"{goal} {self.unit}", "met" if met else "**missed**"]


@dataclass
class Result:
    # The first is the baseline.
    contenders: list[Contender] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    note: str = ""


def conditions(builds: Sequence[Build], rounds: int, seconds: int) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    versions = [f"{build.name} {_version(build.binary, '--version')}" for build in builds]
    for name, command in _VERSION_COMMANDS.items():
        if shutil.which(command.split()[0]):
            versions.append(f"{name} {_version(*command.split())}")
    return (
        f"- Machine: {model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory_gib:.0f} GiB, Linux {platform.release()}.\n"
        f"- Versions: {', '.join(versions)}.\n"
        f"- Method: the contender has one worker on core {min(CONTENDER_CORE)}; the app and "
        f"`wrk -t1 -c{CONNECTIONS}` are on core {min(LOAD_CORE)}. Figures are medians of "
        f"interleaved rounds, {rounds} of {seconds} s, after a warm-up. A ratio is the "
        "median of each round's ratio.\n"
        "- Busy is the contender's use of one core. Well below 100%, the load was the limit.\n"
    )


def _version(*command: str | Path) -> str:
    number = re.search(r"\d+\.\d+\.\d+(\.\d+)?", output_of(*command))
    return number[0] if number else "(version unknown)"


def section(title: str, result: Result) -> str:
    head = ["Contender", "CPU µs/request", "Range", "Against the first", "Requests/s", "Busy"]
    rows = [_figures(contender, result.contenders[0]) for contender in result.contenders]
    table = _table([*head, "p99 ms", "RSS MiB", "PSS MiB"], rows)
    return f"## {title}\n\n{table}" + (f"\n{result.note}\n" if result.note else "")


def _figures(contender: Contender, baseline: Contender) -> list[str]:
    cpu, speed = contender.median("cpu_us"), contender.median("per_second")
    each = [sample.cpu_us for sample in contender.samples]
    return [
        contender.name,
        f"{cpu:.1f}",
        f"{min(each):.1f} to {max(each):.1f}",
        f"{contender.against(baseline):.2f} {TIMES}",
        f"{speed:,.0f}",
        f"{cpu * speed / 1e6:.0%}",
        f"{contender.median('p99_ms'):.2f}",
        f"{contender.median('rss_mib'):.1f}",
        f"{contender.median('pss_mib'):.1f}",
    ]


def summary(builds: Sequence[Build], targets: Sequence[Target]) -> str:
    head = ["Figure", *(build.name for build in builds), "Target", "Result"]
    return f"## Targets\n\n{_table(head, [target.cells() for target in targets])}"


def _table(head: list[str], rows: list[list[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(head, *rows, strict=True))
    rule = ["-" * first, *(":".rjust(width, "-") for width in others)]
    lines = []
    for name, *cells in [head, rule, *rows]:
        padded = [name.ljust(first), *map(str.rjust, cells, others)]
        lines.append(f"| {' | '.join(padded)} |\n")
    return "".join(lines)
