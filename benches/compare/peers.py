"""Starts the proxies that Doorward is compared with."""

import shutil
from contextlib import ExitStack

from load import PLAIN, Contender, Traffic
from processes import CONTENDER_CORE, Command
from stage import LARGE_BYTES, SMALL_BYTES, Place, Stage
from web import sign_in

# With its default buffers, of a page each, nginx needs several times the CPU for large answers.
_LARGE_BUFFERS = "proxy_buffering off; proxy_buffer_size 256k; proxy_buffers 4 256k;"


def nginx(
    stage: Stage,
    stack: ExitStack,
    traffic: Traffic = PLAIN,
    *,
    tls: bool = False,
    large: bool = False,
) -> Contender:
    place = stage.place(stack)
    settings = _LARGE_BUFFERS if large else ""
    if tls:
        cert, key = stage.certificate
        settings += f"ssl_protocols TLSv1.3; ssl_certificate {cert}; ssl_certificate_key {key};"
    config = place.write(
        "nginx.conf", **stage.values(), settings=settings, listen_options="ssl" if tls else ""
    )
    server = place.start(
        ["nginx", "-e", "stderr", "-p", place.folder, "-c", config], CONTENDER_CORE
    )
    path, size = ("/large", LARGE_BYTES) if large else (traffic.path, SMALL_BYTES)
    return Contender(
        "nginx", server, place.origin(tls=tls) + path, traffic=traffic, answer_bytes=size
    )


def haproxy(stage: Stage, stack: ExitStack) -> Contender:
    place = stage.place(stack)
    config = place.write("haproxy.cfg", **stage.values())
    server = place.start(["haproxy", "-db", "-f", config], CONTENDER_CORE)
    return Contender("HAProxy", server, f"{place.origin()}/")


def authenticating(stage: Stage, stack: ExitStack) -> list[Contender]:
    """Envoy, Apache and, if it is installed, oauth2-proxy, each with a session."""
    peers = [
        ("Envoy", "envoy.yaml", "envoy --concurrency 1 --disable-hot-restart -l warn -c"),
        ("Apache", "apache.conf", "apache2 -DFOREGROUND -f"),
    ]
    if shutil.which("oauth2-proxy"):
        peers.append(("oauth2-proxy", "oauth2-proxy.cfg", "oauth2-proxy --config"))
    started = []
    for name, template, command in peers:
        place = stage.place(stack)
        config = place.write(template, **stage.values())
        started.append(_signed_in(stage, place, name, [*command.split(), config]))
    return started


def _signed_in(stage: Stage, place: Place, name: str, command: Command) -> Contender:
    server = place.start(command, CONTENDER_CORE)
    url = f"{place.origin()}/"
    return Contender(name, server, url, sign_in(url, stage.provider.origin()))
