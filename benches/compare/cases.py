"""The cases: who takes part in each, and the targets. A case measures its own baseline.

The targets are for the binary that `dist/build` makes.
"""

import statistics
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import gateway
import instructions
import peers
from gateway import ROUTES, SETUPS, USERS, Build
from idle import IDLE_CONNECTIONS, kib_per_idle_connection
from load import Contender, check_access, race
from report import TIMES, Result, Target
from slow import SLOW_TRANSFERS, mib_with_slow_downloads
from stage import Stage


@dataclass
class Trial:
    """One case under way. Each list of Doorward's figures or contenders has one item per build."""

    stage: Stage
    stack: ExitStack
    builds: Sequence[Build]
    rounds: int
    seconds: int
    profile: Path | None
    result: Result = field(default_factory=Result)

    def doorward(self, setup: str) -> list[Contender]:
        return [gateway.start(self.stage, self.stack, b, SETUPS[setup]) for b in self.builds]

    def race(self, *contenders: Contender) -> None:
        race(self.stage, contenders, self.rounds, self.seconds)
        self.result.contenders += contenders

    def times_to_ready(self, setup: str) -> list[float]:
        rounds = [
            [gateway.time_to_ready_ms(self.stage, build, SETUPS[setup]) for build in self.builds]
            for _ in range(self.rounds)
        ]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]

    def expect(self, what: str, values: list[float], unit: str, at_most: float | None) -> None:
        self.result.targets.append(Target(what, values, unit, at_most))

    def compare(
        self,
        what: str,
        ours: list[Contender],
        baseline: Contender | list[Contender],
        at_most: float | None,
        figure: str = "cpu_us",
    ) -> None:
        self.expect(what, _ratios(ours, baseline, figure), TIMES, at_most)


def _ratios(ours: list[Contender], base: Contender | list[Contender], figure: str) -> list[float]:
    bases = base if isinstance(base, list) else [base] * len(ours)
    return [a.against(b, figure) for a, b in zip(ours, bases, strict=True)]


def _peers(trial: Trial) -> None:
    """A cookie session and 1 KiB answers, beside other proxies."""
    nginx = peers.nginx(trial.stage, trial.stack)
    haproxy = peers.haproxy(trial.stage, trial.stack)
    others = peers.authenticating(trial.stage, trial.stack)
    ours = trial.doorward("peers")
    trial.race(nginx, *ours, haproxy, *others)
    trial.compare("CPU against nginx without authentication", ours, nginx, 1.05)
    for other in others:
        trial.compare(f"CPU against {other.name}", ours, other, 0.25)
    trial.compare("p99 against nginx", ours, nginx, 1.25, "p99_ms")
    trial.expect("RSS under load", [one.median("rss_mib") for one in ours], "MiB", 18)
    trial.result.note = (
        "nginx and HAProxy do not authenticate, and are sent no cookie. Envoy has no group rule."
    )


def _like_nginx(trial: Trial, setup: str, at_most: float | None) -> None:
    kind = SETUPS[setup]
    nginx = peers.nginx(trial.stage, trial.stack, kind.traffic, tls=kind.tls)
    ours = trial.doorward(setup)
    trial.race(nginx, *ours)
    trial.compare(f"CPU with {kind.label}, against nginx", ours, nginx, at_most)
    if kind.tls:
        trial.compare(f"p99 with {kind.label}, against nginx", ours, nginx, None, "p99_ms")


def _browser(trial: Trial) -> None:
    """Twelve more headers, three cookies and a path with capitals."""
    _like_nginx(trial, "browser", 1.10)


def _one_connection(trial: Trial) -> None:
    """A single connection."""
    _like_nginx(trial, "one-connection", 1.15)


def _new_connections(trial: Trial) -> None:
    """A new connection for each request, as a default nginx in front makes."""
    _like_nginx(trial, "new-connections", 1.15)


def _check(trial: Trial) -> None:
    """A forward-auth check, which nginx sends on connections that stay open."""
    plain, checks = trial.doorward("peers"), trial.doorward("check")
    trial.race(*plain, *checks)
    trial.compare("CPU of a forward-auth check, against a proxied request", checks, plain, None)


def _features(trial: Trial) -> None:
    """A personal token, a second host's cookie, a rate limit and tracing."""
    plain = trial.doorward("peers")
    names = ("sqlite", "token", "second-host", "rate-limit", "tracing")
    featured = {name: trial.doorward(name) for name in names}
    trial.race(*plain, *(one for builds in featured.values() for one in builds))
    for name, ours in featured.items():
        trial.compare(f"CPU with {SETUPS[name].label}, against the plain set-up", ours, plain, 1.15)
    trial.result.note = "A token and a second host need a store, so SQLite is also measured alone."


def _instructions(trial: Trial) -> None:
    """Instructions in user space for each request, by callgrind."""
    for setup in ("peers", "accounts", "browser", "new-connections"):
        at_most = 32_000 if setup == "peers" else None
        counts = []
        for build in trial.builds:
            with ExitStack() as stack:
                contender = gateway.start(trial.stage, stack, build, SETUPS[setup], counted=True)
                keep = trial.profile if build == trial.builds[0] else None
                keep_as = keep / f"{setup}.callgrind" if keep else None
                counts.append(instructions.per_request(trial.stage, contender, keep_as))
        label = SETUPS[setup].label or "the plain set-up"
        trial.expect(f"Instructions with {label}", counts, "instructions", at_most)


def _log(trial: Trial) -> None:
    """The JSON access log, to a file and to a pipe that nobody reads."""
    plain, logging, stalled = map(trial.doorward, ("peers", "log", "stalled-log"))
    trial.race(*plain, *logging, *stalled)
    trial.compare("CPU with the access log, against without", logging, plain, 1.10)
    speeds = _ratios(stalled, logging, "per_second")
    what = "Throughput with a stalled log reader, against a file"
    trial.result.targets.append(Target(what, speeds, TIMES, at_least=0.8))


def _feature(trial: Trial, setup: str, what: str) -> None:
    plain, featured = trial.doorward("peers"), trial.doorward(setup)
    trial.race(*plain, *featured)
    trial.compare(what, featured, plain, 1.15)


def _redis(trial: Trial) -> None:
    """Sessions in Redis."""
    _feature(trial, "redis", "CPU with the Redis store, against the cookie store")
    trial.result.note = "Redis runs on the load's core, and its own CPU time is not counted."


def _bearer(trial: Trial) -> None:
    """A bearer JWT in place of the cookie."""
    _feature(trial, "bearer", "CPU with a bearer JWT, against a cookie")


def _assertion(trial: Trial) -> None:
    """A signed assertion for the app."""
    _feature(trial, "assertion", "CPU with `{assertion}`, against without")


def _users(trial: Trial) -> None:
    """100,000 users in rotation."""
    plain, one, many = map(trial.doorward, ("peers", "one-user", "users"))
    trial.race(*plain, *one, *many)
    trial.compare(f"CPU with {USERS:,} users, against the plain set-up", many, plain, 1.5)
    trial.compare(f"CPU with {USERS:,} users, against one of them", many, one, 1.5)
    trial.expect(f"RSS with {USERS:,} users", [c.median("rss_mib") for c in many], "MiB", None)
    trial.result.note = (
        "The warm-up sends each user's cookie once. These users come from a plain OAuth 2 "
        "provider, so their cookies differ in size from that of the plain set-up."
    )


def _routes(trial: Trial) -> None:
    """10,000 routes against 10."""
    times = trial.times_to_ready("routes")
    few, many = trial.doorward("few-routes"), trial.doorward("routes")
    trial.race(*few, *many)
    trial.compare(f"CPU with {ROUTES:,} routes, against 10", many, few, 1.1)
    trial.expect(f"Start to ready with {ROUTES:,} routes", times, "ms", 1000)
    trial.result.note = "Each route has a parameter and a group rule. The last one matches."


def _large(trial: Trial) -> None:
    """1 MiB answers."""
    nginx, ours = peers.nginx(trial.stage, trial.stack, large=True), trial.doorward("large")
    trial.race(nginx, *ours)
    trial.compare("CPU with 1 MiB answers, against nginx", ours, nginx, 1.2)
    trial.expect("RSS with 1 MiB answers", [one.median("rss_mib") for one in ours], "MiB", None)


def _slow(trial: Trial) -> None:
    """Memory for 1,000 slow downloads."""
    used = [mib_with_slow_downloads(contender) for contender in trial.doorward("large")]
    trial.expect(f"RSS with {SLOW_TRANSFERS:,} slow downloads", used, "MiB", 128)


def _tls(trial: Trial) -> None:
    """TLS from the client, on connections that stay open."""
    # The 64 requests that wait for the handshakes must be far under 1% of a round.
    trial.seconds = max(trial.seconds, 3)
    trial.rounds = max(1, trial.rounds // 2)
    _like_nginx(trial, "tls", 1.25)
    trial.result.note = "Both use TLS 1.3 and a P-256 certificate. Rounds last for 3 s at least."


def _handshakes(trial: Trial) -> None:
    """A TLS handshake for each request."""
    _like_nginx(trial, "handshakes", None)
    trial.result.note = "wrk offers to resume its last session, and each side may accept that."


def _idle(trial: Trial) -> None:
    """Memory for 10,000 idle connections that have each made one request."""
    costs = []
    for contender in trial.doorward("peers"):
        check_access(trial.stage, contender)
        costs.append(kib_per_idle_connection(contender))
    trial.expect(f"RSS per idle connection, at {IDLE_CONNECTIONS:,}", costs, "KiB", 40)


def _start(trial: Trial) -> None:
    """The time from starting the process to a 200 from readyz."""
    trial.expect("Start to ready", trial.times_to_ready("peers"), "ms", 50)


def _workers(trial: Trial) -> None:
    """One worker against two."""
    one, two = trial.doorward("one-worker"), trial.doorward("workers")
    trial.race(*one, *two)
    trial.compare("Throughput of two workers, against one", two, one, None, "per_second")
    trial.compare("CPU with two workers, against one", two, one, None)
    trial.result.note = (
        "Both may use both cores, but wrk and the app need most of one, so throughput cannot "
        "double. CPU per request shows whether the workers get in each other's way."
    )


CASES: dict[str, Callable[[Trial], None]] = {
    "peers": _peers,
    "browser": _browser,
    "one-connection": _one_connection,
    "new-connections": _new_connections,
    "check": _check,
    "features": _features,
    "instructions": _instructions,
    "log": _log,
    "redis": _redis,
    "bearer": _bearer,
    "assertion": _assertion,
    "users": _users,
    "routes": _routes,
    "large": _large,
    "slow": _slow,
    "tls": _tls,
    "handshakes": _handshakes,
    "idle": _idle,
    "start": _start,
    "workers": _workers,
}
