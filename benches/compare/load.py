"""Loads contenders with wrk in interleaved rounds, and checks every run."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from processes import LOAD_CORE, Server, running
from stage import HERE, SMALL_BYTES, Stage
from web import fetch

CONNECTIONS = 64
WARM_UP_LIMIT_SECONDS = 120


@dataclass(frozen=True)
class Sample:
    cpu_us: float
    per_second: float
    p99_ms: float
    rss_mib: float
    pss_mib: float


@dataclass(frozen=True)
class Traffic:
    """What the load sends, beside the credential."""

    connections: int = CONNECTIONS
    path: str = "/"
    headers: tuple[tuple[str, str], ...] = ()
    # The app's own, which stand around the session cookie.
    cookies: tuple[str, ...] = ()


PLAIN = Traffic()
ONE_CONNECTION = Traffic(connections=1)
NEW_CONNECTIONS = Traffic(headers=(("Connection", "close"),))
BROWSER = Traffic(
    path="/Projects/Alpha/Board",
    cookies=("_ga=GA1.1.1234567890.1767225600", "theme=dark"),
    headers=(
        ("User-Agent", "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/143.0.0.0"),
        ("Accept", "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,*/*;q=0.8"),
        ("Accept-Encoding", "gzip, deflate, br, zstd"),
        ("Accept-Language", "en-GB,en;q=0.9"),
        ("Referer", "http://127.0.0.1/Projects"),
        ("Sec-Ch-Ua", '"Chromium";v="143", "Not A(Brand";v="24"'),
        ("Sec-Ch-Ua-Mobile", "?0"),
        ("Sec-Ch-Ua-Platform", '"Linux"'),
        ("Sec-Fetch-Dest", "document"),
        ("Sec-Fetch-Mode", "navigate"),
        ("Sec-Fetch-Site", "same-origin"),
        ("Upgrade-Insecure-Requests", "1"),
    ),
)


@dataclass
class Contender:
    name: str
    server: Server
    url: str
    credential: dict[str, str] = field(default_factory=dict)
    traffic: Traffic = PLAIN
    # The Host header, if it is not that of the URL, and those of a front proxy's check.
    addressing: dict[str, str] = field(default_factory=dict)
    # A check is answered without the app.
    reaches_app: bool = True
    answer_bytes: int = SMALL_BYTES
    # A file of cookies that are sent in rotation, in place of the credential.
    rotation: Path | None = None
    # The warm-up goes on until this many requests were answered.
    warm_up_requests: int = 0
    # Gets the number of requests after each run, and raises if something is amiss.
    after_run: Callable[[int], None] | None = None
    answered: int = 0
    samples: list[Sample] = field(default_factory=list)

    def median(self, figure: str) -> float:
        """The median of one of `Sample`'s fields."""
        return statistics.median(float(getattr(sample, figure)) for sample in self.samples)

    def against(self, other: "Contender", figure: str = "cpu_us") -> float:
        """The median of each round's own ratio, which cancels what slows a whole round."""
        rounds = zip(self.samples, other.samples, strict=True)
        return statistics.median(float(getattr(a, figure) / getattr(b, figure)) for a, b in rounds)

    def wrk_command(self, seconds: int) -> list[str]:
        command = ["wrk", "-t1", f"-c{self.traffic.connections}", f"-d{seconds}s", "--timeout=10s"]
        command += ["-s", str(HERE / "load.lua")]
        if self.rotation:
            return [*command, self.url, "--", str(self.rotation), str(self.answered)]
        headers = {**self.addressing, **dict(self.traffic.headers), **self.credential}
        if cookies := self.traffic.cookies:
            own = [headers["Cookie"]] if "Cookie" in headers else []
            headers["Cookie"] = "; ".join([cookies[0], *own, *cookies[1:]])
        for name, value in headers.items():
            command += ["-H", f"{name}: {value}"]
        return [*command, self.url]


def check_access(stage: Stage, contender: Contender) -> None:
    """The app answers with the credential, and is not even asked without it."""
    answer = fetch(contender.url, {**contender.addressing, **contender.credential})
    if (answer.status, len(answer.body)) != (200, contender.answer_bytes):
        raise contender.server.failure(f"{contender.name} answered {answer.status}, not the app")
    if contender.credential:
        before = stage.app_requests()
        status = fetch(contender.url, contender.addressing).status
        if status not in (302, 303, 401, 403) or stage.app_requests() != before + 1:
            raise contender.server.failure(f"{contender.name} did not refuse a visitor: {status}")


def run_once(stage: Stage, contender: Contender, seconds: int) -> Sample:
    server = contender.server
    log = server.log.with_name("wrk.log")
    log.write_bytes(b"")
    app_before, cpu_before = stage.app_requests(), server.cpu_ns()
    with running(contender.wrk_command(seconds), LOAD_CORE, log) as wrk:
        time.sleep(seconds * 0.9)
        memory = server.memory()
        with suppress(subprocess.TimeoutExpired):
            wrk.process.wait(60)
    if wrk.process.returncode != 0:
        raise wrk.failure(f"wrk failed on {contender.name}")
    cpu_ns = server.cpu_ns() - cpu_before
    # The requests that wrk left under way must not be counted for the next contender.
    time.sleep(0.1)
    seen = stage.app_requests() - app_before - 1

    run = json.loads(log.read_text().splitlines()[-1])
    requests = run["requests"]
    faults = [f"{count} {kind}" for kind, count in run["faults"].items() if count]
    if requests == 0:
        faults.append("no answers")
    if contender.reaches_app and seen < requests:
        faults.append(f"the app saw only {seen} of {requests} requests")
    if run["bytes"] < requests * contender.answer_bytes:
        faults.append("answers that are too short")
    if faults:
        raise server.failure(f"{contender.name}: {', '.join(faults)}")
    contender.answered += requests
    if contender.after_run:
        contender.after_run(requests)
    return Sample(
        cpu_us=cpu_ns / 1000 / requests,
        per_second=requests / run["duration_us"] * 1e6,
        p99_ms=run["p99_us"] / 1000,
        rss_mib=memory.rss_kib / 1024,
        pss_mib=memory.pss_kib / 1024,
    )


def warm_up(stage: Stage, contender: Contender) -> None:
    check_access(stage, contender)
    deadline = time.monotonic() + WARM_UP_LIMIT_SECONDS
    while contender.answered <= contender.warm_up_requests:
        if time.monotonic() > deadline:
            raise contender.server.failure(f"{contender.name} is too slow to finish its warm-up")
        run_once(stage, contender, 1)


def race(stage: Stage, contenders: Sequence[Contender], rounds: int, seconds: int) -> None:
    """Fills each contender's `samples`."""
    for contender in contenders:
        warm_up(stage, contender)
    for number in range(rounds):
        print(f"  round {number + 1} of {rounds}", file=sys.stderr)
        # The order alternates, so that a drift in the machine's speed favours nobody.
        for contender in reversed(contenders) if number % 2 else contenders:
            contender.samples.append(run_once(stage, contender, seconds))
