"""Measures the memory that slow transfers hold."""

import socket
import time
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

from load import Contender
from web import HOST

SLOW_TRANSFERS = 1000
_SECONDS = 6
_BYTES_A_SECOND = 40_000


def mib_with_slow_downloads(contender: Contender) -> float:
    """The highest RSS while each client reads its large answer at 40 kB/s."""
    server, url = contender.server, urlsplit(contender.url)
    headers = "".join(f"{name}: {value}\r\n" for name, value in contender.credential.items())
    request = f"GET {url.path} HTTP/1.1\r\nHost: {url.netloc}\r\n{headers}\r\n".encode()
    highest = 0
    with ExitStack() as stack:
        clients = [stack.enter_context(socket.socket()) for _ in range(SLOW_TRANSFERS)]
        for client in clients:
            # With loopback's own sizes, the kernel would hold the whole answer.
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32_768)
            client.settimeout(10)
            client.connect((HOST, url.port))
            client.sendall(request)
        if any(client.recv(12) != b"HTTP/1.1 200" for client in clients):
            raise server.failure(f"{contender.name} did not answer every download")
        for _ in range(_SECONDS * 4):
            if not all(_reads(client, _BYTES_A_SECOND // 4) for client in clients):
                raise server.failure(f"{contender.name} broke off a slow download")
            highest = max(highest, server.memory().rss_kib)
            time.sleep(0.25)
    return highest / 1024


def _reads(client: socket.socket, most: int) -> bool:
    with suppress(OSError):
        return bool(client.recv(most))
    return False
