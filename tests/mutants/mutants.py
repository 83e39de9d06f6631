"""Runs the tests of an area against each mutant of its source files."""

import argparse
import json
import os
import shutil
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from switches import Mutant, add_runtime, add_switches

PROJECT = Path(__file__).resolve().parents[2]
# For each area, its files below src/, and words in the names of its tests.
AREAS = {
    "hand-over": ("authn/handover.rs endpoints/handover.rs session/host_cookie.rs", "handover::"),
    "passkeys": ("authn/passkey.rs endpoints/passkeys.rs", "passkeys:: invitations::"),
    "grants": (
        "grants/*.rs admission/restrictions.rs authn/grant.rs endpoints/tokens.rs",
        "grants:: people::",
    ),
    "authorization-server": (
        "grants/authorization_server/*.rs endpoints/oauth/*.rs",
        "grants:: authorization_server::",
    ),
    "mcp": ("mcp/*.rs gateway/mcp.rs", "grants:: fuzz::"),
    "console": ("endpoints/console/*.rs endpoints/step_up.rs", "console:: grants::"),
    "people": (
        "people/standing*.rs people/entry.rs people/changes.rs endpoints/own_origin.rs",
        "people:: own_origin:: grants:: sessions::",
    ),
    "ldap": ("authn/ldap/*.rs", "ldap.test.js"),
}


@dataclass
class Test:
    name: str
    command: list[str]
    seconds: float = 0
    # The mutants that would change the value of a condition in this test.
    hits: frozenset[int] = frozenset()

    def passes(self, limit: float) -> bool:
        """A test that hangs has failed."""
        with subprocess.Popen(
            self.command, stdout=subprocess.DEVNULL, stderr=subprocess.STDOUT, process_group=0
        ) as process:
            try:
                return process.wait(limit) == 0
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGTERM)
                return False


def build(root: Path) -> list[Test]:
    build = ["cargo", "test", "--locked", "--no-run", "--message-format=json-render-diagnostics"]
    output = subprocess.run(build, cwd=root, check=True, stdout=subprocess.PIPE, text=True).stdout
    tests = []
    for artifact in map(json.loads, output.splitlines()):
        program = artifact.get("executable")
        if program and artifact["profile"]["test"]:
            names = subprocess.check_output([program, "--list", "--format=terse"], text=True)
            for line in names.splitlines():
                name = line.removesuffix(": test")
                tests.append(Test(name, [program, "--exact", name]))
        elif program:
            interop = str(PROJECT / "tests/interop/run")
            tests.append(Test("ldap.test.js", ["env", f"DOORWARD_BIN={program}", interop, "ldap"]))
    return tests


def measure(test: Test, state: Path) -> None:
    (state / "active").write_text("")
    shutil.rmtree(state / "hits", ignore_errors=True)
    (state / "hits").mkdir()
    start = time.monotonic()
    if not test.passes(600):
        raise SystemExit(f"{test.name} fails without a mutant")
    test.seconds = time.monotonic() - start
    test.hits = frozenset(int(hit.name) for hit in (state / "hits").iterdir())


def is_caught(mutant: Mutant, tests: list[Test], state: Path) -> bool:
    """Only the tests that reach it are run, the quickest first."""
    (state / "active").write_text(str(mutant.number))
    reaching = sorted((t for t in tests if mutant.number in t.hits), key=lambda t: t.seconds)
    return any(not test.passes(3 * test.seconds + 10) for test in reaching)


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/mutants/run")
    parser.add_argument("areas", nargs="*", metavar="AREA", help=", ".join(AREAS))
    areas = parser.parse_args().areas or list(AREAS)
    if unknown := set(areas) - set(AREAS):
        parser.error(f"there is no area {', '.join(unknown)}")

    state = Path(os.environ["CARGO_TARGET_DIR"]).resolve()
    root = state / "tree"
    shutil.rmtree(root, ignore_errors=True)
    ignored = shutil.ignore_patterns("target", ".git", "node_modules", "corpus")
    shutil.copytree(PROJECT, root, ignore=ignored)
    add_runtime(root, state)
    mutants: dict[str, list[Mutant]] = {}
    for area, (patterns, _) in AREAS.items():
        mutants[area] = []
        for file in sorted(f for p in patterns.split() for f in (root / "src").glob(p)):
            mutants[area] += add_switches(root, file, sum(map(len, mutants.values())))

    all_tests = build(root)
    for area in areas:
        tests = [t for t in all_tests if any(word in t.name for word in AREAS[area][1].split())]
        for test in tests:
            if not test.seconds:
                measure(test, state)
        survivors = 0
        for mutant in mutants[area]:
            if not is_caught(mutant, tests, state):
                survivors += 1
                print(f"  survives: {mutant}", flush=True)
        print(
            f"{area}: {len(mutants[area]) - survivors} of {len(mutants[area])} caught", flush=True
        )


if __name__ == "__main__":
    main()
