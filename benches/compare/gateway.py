"""Starts Doorward in each of the set-ups that are measured."""

import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from instructions import CALLGRIND
from load import BROWSER, NEW_CONNECTIONS, ONE_CONNECTION, PLAIN, Contender, Traffic
from processes import BOTH_CORES, CONTENDER_CORE, LOAD_CORE, Cores, Server, running
from stage import HERE, LARGE_BYTES, SMALL_BYTES, Place, Stage
from web import HOST, SECOND_HOST, bearer_token, fetch, personal_token, sign_in

USERS = 100_000
ROUTES = 10_000
SIGN_IN_LIMIT_SECONDS = 600


@dataclass(frozen=True)
class Setup:
    """How a set-up differs from a cookie session with a group rule and the default headers."""

    label: str
    traffic: Traffic = PLAIN
    # Top-level keys of the config, and keys of the route that the load asks for.
    settings: str = ""
    route: str = ""
    sqlite: bool = False
    accounts: bool = False
    token: bool = False
    second_host: bool = False
    check: bool = False
    tracing: bool = False
    log_to_file: bool = False
    log_stalled: bool = False
    redis: bool = False
    bearer: bool = False
    assertion: bool = False
    # Users of the stand-in provider, whose cookies are sent in rotation.
    users: int = 0
    routes: int = 0
    large: bool = False
    tls: bool = False
    workers: int = 1
    cores: Cores = CONTENDER_CORE


SETUPS = {
    "peers": Setup(""),
    "browser": Setup("a browser's request", BROWSER),
    "one-connection": Setup("one connection", ONE_CONNECTION),
    "new-connections": Setup("a connection for each request", NEW_CONNECTIONS),
    "check": Setup(
        "forward-auth check",
        check=True,
        settings=f"forward_auth: nginx\ntrusted_proxies: [{HOST}]",
    ),
    "sqlite": Setup("SQLite store", sqlite=True),
    "accounts": Setup("`accounts`", accounts=True),
    "token": Setup(
        "personal token", sqlite=True, token=True, settings="tokens: { allow: authenticated }"
    ),
    "second-host": Setup(
        "a second host's cookie",
        sqlite=True,
        second_host=True,
        route=f"hosts: [{HOST}, {SECOND_HOST}],",
    ),
    "rate-limit": Setup("`rate_limit`", route="rate_limit: 10000000/1s,"),
    "tracing": Setup("tracing at 1%", tracing=True),
    "log": Setup("access log to a file", log_to_file=True),
    "stalled-log": Setup("access log that nobody reads", log_stalled=True),
    "redis": Setup("Redis store", redis=True),
    "bearer": Setup("bearer JWT", bearer=True),
    "assertion": Setup("`{assertion}`", assertion=True),
    "one-user": Setup("one user", users=1),
    "users": Setup(f"{USERS:,} users", users=USERS),
    "few-routes": Setup("10 routes", routes=10),
    "routes": Setup(f"{ROUTES:,} routes", routes=ROUTES),
    "large": Setup("1 MiB answers", large=True),
    "tls": Setup("TLS", tls=True),
    "handshakes": Setup("a TLS handshake for each request", NEW_CONNECTIONS, tls=True),
    "one-worker": Setup("one worker", cores=BOTH_CORES),
    "workers": Setup("two workers", workers=2, cores=BOTH_CORES),
}


@dataclass(frozen=True)
class Build:
    name: str
    binary: Path


def start(
    stage: Stage, stack: ExitStack, build: Build, setup: Setup, *, counted: bool = False
) -> Contender:
    """A gateway that is signed in to."""
    place = stage.place(stack)
    rotation = _sign_users_in(stage, build, setup, place.folder) if setup.users else None
    server, _ = _launch(stage, place, build, setup, CALLGRIND if counted else ())
    origin = place.origin(tls=setup.tls)
    path = "/large" if setup.large else setup.traffic.path
    if setup.routes:
        path = f"/service-{ROUTES - 1}/42/items"
    addressing = {"Host": f"{SECOND_HOST}:{place.port}"} if setup.second_host else {}

    if rotation:
        with rotation.open() as cookies:
            credential = {"Cookie": cookies.readline().strip()}
    elif setup.bearer:
        credential = bearer_token(stage.provider.origin(), "api")
    else:
        # The cookie of the login attempt expires soon, so most requests have only the session's.
        page = origin.replace(HOST, SECOND_HOST) if setup.second_host else origin
        start = f"/_auth/start?provider=corp&rd={path}" if setup.accounts else path
        jar = sign_in(page + start, stage.provider.origin())["Cookie"].split("; ")
        credential = {"Cookie": "; ".join(c for c in jar if not c.startswith("doorward.login."))}
    if setup.token:
        credential = personal_token(origin, credential)
    header = "assertion" if setup.assertion else "user"
    if not setup.routes:
        echo = fetch(f"{origin}/header/{header}", {**addressing, **credential})
        if echo.status != 200 or not echo.body:
            raise server.failure(f"the app got no {header} from {build.name}")

    answer_bytes = LARGE_BYTES if setup.large else SMALL_BYTES
    if setup.check:
        addressing = {"X-Original-URL": origin + path, "X-Original-Method": "GET"}
        path, answer_bytes = "/_auth/auth", 0
    return Contender(
        name=f"{build.name}, {setup.label}" if setup.label else build.name,
        server=server,
        url=origin + path,
        credential=credential,
        traffic=setup.traffic,
        addressing=addressing,
        reaches_app=not setup.check,
        answer_bytes=answer_bytes,
        rotation=rotation,
        # Enough lines to fill the pipe and the gateway's own buffer, or each user once.
        warm_up_requests=20_000 if setup.log_stalled else setup.users,
        after_run=partial(_check_log, server) if setup.log_to_file else None,
    )


def time_to_ready_ms(stage: Stage, build: Build, setup: Setup) -> float:
    with ExitStack() as stack:
        return _launch(stage, stage.place(stack), build, setup)[1]


def _launch(
    stage: Stage, place: Place, build: Build, setup: Setup, wrapper: tuple[str, ...] = ()
) -> tuple[Server, float]:
    """The server, and the milliseconds from starting it to its first 200 on `readyz`."""
    settings = ['headers: { X-Doorward-Assertion: "{assertion}" }'] if setup.assertion else []
    settings.append(setup.settings)
    if setup.accounts:
        settings.append('accounts: { database: "sqlite:accounts.db" }')
    if setup.tracing:
        settings.append(f'tracing: {{ otlp: "{stage.collector.origin()}", sample: 0.01 }}')
    store = "sqlite:doorward.db" if setup.sqlite else "cookie"
    if setup.tls:
        cert, key = stage.certificate
        settings.append(f'tls: {{ cert: "{cert}", key: "{key}" }}')
    config = place.write(
        "doorward.yaml",
        **stage.values(),
        origin=place.origin(tls=setup.tls),
        workers=setup.workers,
        access_log=str(setup.log_to_file or setup.log_stalled).lower(),
        settings="\n".join(settings),
        store=_start_redis(stage, place.stack) if setup.redis else store,
        provider="\n    ".join(_provider(stage, setup)),
        more_providers="- { id: local, type: password }" if setup.accounts else "",
        routes="\n  ".join(_routes(setup)),
    )
    command = (*wrapper, str(build.binary), "run", "-c", str(config))
    server = place.start(command, setup.cores, pipe=setup.log_stalled)
    while fetch(f"{place.origin(tls=setup.tls)}/_auth/readyz").status != 200:
        if time.perf_counter() > server.started + 60:
            raise server.failure(f"{build.name} did not get ready")
        time.sleep(0.001)
    return server, (time.perf_counter() - server.started) * 1000


def _provider(stage: Stage, setup: Setup) -> list[str]:
    if setup.users:
        return [
            "type: oauth2",
            *(
                f"{step}_url: {stage.app.origin()}/provider/{step}"
                for step in ("authorize", "token", "userinfo")
            ),
        ]
    bearer = ["bearer: { audiences: [api] }"] if setup.bearer else []
    return ["type: oidc", f"issuer: {stage.provider.origin()}", *bearer]


def _routes(setup: Setup) -> list[str]:
    """The route that the load asks for is the last one."""
    paths = [f"/service-{number}/{{id}}/**" for number in range(ROUTES - setup.routes, ROUTES)]
    rest = f"{setup.route} allow: {{ groups: [staff] }}"
    return [f'- {{ path: "{path}", {rest} }}' for path in paths or ["/**"]]


def _start_redis(stage: Stage, stack: ExitStack) -> str:
    place = stage.place(stack)
    place.start(
        ["redis-server", "--bind", HOST, "--port", str(place.port), "--save", ""], LOAD_CORE
    )
    return f"redis://{HOST}:{place.port}"


def _check_log(server: Server, requests: int) -> None:
    """Dropping lines would be cheaper than writing them. Also empties the file."""
    with server.log.open("rb+") as log:
        lines = sum(1 for _ in log)
        if lines < requests:
            raise server.failure(f"the access log has {lines} lines for {requests} requests")
        log.truncate(0)


def _sign_users_in(stage: Stage, build: Build, setup: Setup, folder: Path) -> Path:
    """A file of session cookies, from a gateway of their own so that the measured one is cold."""
    print(f"  signing in {setup.label}", file=sys.stderr)
    cookies = folder / "cookies"
    with ExitStack() as stack:
        place = stage.place(stack)
        server, _ = _launch(stage, place, build, setup)
        command = ["wrk", "-t1", "-c16", f"-d{SIGN_IN_LIMIT_SECONDS}s"]
        command += ["-s", str(HERE / "sign_in.lua"), place.origin()]
        command += ["--", str(cookies), str(setup.users)]
        with running(command, LOAD_CORE, server.log) as wrk, suppress(subprocess.TimeoutExpired):
            wrk.process.wait(SIGN_IN_LIMIT_SECONDS + 10)
        count = len(set(cookies.read_text().splitlines())) if cookies.exists() else 0
        if count != setup.users:
            raise server.failure(f"only {count} of {setup.users} users were signed in")
    return cookies
