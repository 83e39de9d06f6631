"""What the contenders share: a scratch folder, the app, the provider and a certificate."""

import json
import re
import secrets
import socket
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path

from processes import LOAD_CORE, BenchmarkError, Command, Cores, Server, output_of, running
from web import HOST, SUBJECT, fetch

HERE = Path(__file__).resolve().parent
SMALL_BYTES = 1024
LARGE_BYTES = 1024 * 1024

_USER = {
    "sub": SUBJECT,
    "email": "ana@example.com",
    "email_verified": True,
    "name": "Ana Lima",
    "preferred_username": "ana",
    "groups": ["staff", "engineering"],
}
# Without these nginx uses system folders, which only root may create.
_TEMP_PATHS = " ".join(
    f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
)


class Place:
    """The folder and the port of one server, which runs until `stack` is closed."""

    def __init__(self, stack: ExitStack, folder: Path, port: int) -> None:
        self.stack = stack
        self.folder = folder
        self.port = port

    def origin(self, *, tls: bool = False) -> str:
        return f"{'https' if tls else 'http'}://{HOST}:{self.port}"

    def write(self, template: str, **values: object) -> Path:
        """Fills in each {{name}} of a template."""
        values = {"port": self.port, "folder": self.folder, "temp_paths": _TEMP_PATHS, **values}
        text = (HERE / "templates" / template).read_text()
        config = self.folder / template
        config.write_text(re.sub(r"\{\{(\w+)\}\}", lambda name: str(values[name[1]]), text))
        return config

    def start(self, command: Command, cores: Cores, *, pipe: bool = False) -> Server:
        """Returns as soon as the server listens."""
        log = self.folder / "output.log"
        server = self.stack.enter_context(running(command, cores, log, pipe=pipe))
        while server.process.poll() is None and time.perf_counter() < server.started + 60:
            with suppress(ConnectionRefusedError), socket.create_connection((HOST, self.port), 5):
                return server
            time.sleep(0.0005)
        raise server.failure(f"{command[0]} did not start")


class Stage:
    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="compare-")))
        # Below the range from which Linux takes the ports of outgoing connections.
        self._ports = iter(range(20_000 + secrets.randbelow(10_000), 32_768))
        self.secret = secrets.token_hex(16)
        self.app = self._start_app()
        self.provider = self._start_provider()

    def place(self, stack: ExitStack) -> Place:
        for port in self._ports:
            with suppress(OSError), socket.socket() as probe:
                probe.bind((HOST, port))
                break
        else:
            raise BenchmarkError("there is no free port")
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=self._folder))
        return Place(stack, Path(folder), port)

    def values(self) -> dict[str, object]:
        """What any contender's template may use."""
        return {
            "app_port": self.app.port,
            "provider_port": self.provider.port,
            "issuer": self.provider.origin(),
            "secret": self.secret,
        }

    def app_requests(self) -> int:
        """How many requests the app has seen, this one included."""
        return int(fetch(f"{self.app.origin()}/count").body.splitlines()[2].split()[2])

    @cached_property
    def certificate(self) -> tuple[Path, Path]:
        """A self-signed P-256 certificate and its key."""
        cert, key = self._folder / "cert.pem", self._folder / "key.pem"
        options = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={HOST}"
        said = output_of("openssl", *options.split(), "-out", cert, "-keyout", key)
        if not cert.exists():
            raise BenchmarkError(f"openssl made no certificate: {said}")
        return cert, key

    @cached_property
    def collector(self) -> Place:
        """Another copy of the app, which takes spans with a 200 and drops them."""
        return self._start_app()

    def _start_app(self) -> Place:
        place = self.place(self._stack)
        large = place.folder / "large"
        large.write_bytes(b"x" * LARGE_BYTES)
        config = place.write("app.conf", small_body="x" * SMALL_BYTES, large_file=large)
        place.start(["nginx", "-e", "stderr", "-p", place.folder, "-c", config], LOAD_CORE)
        return place

    def _start_provider(self) -> Place:
        place = self.place(self._stack)
        options = [f"--port={place.port}", "--token-max-age=86400"]
        place.start(["oidc-provider-mock", *options, "--user-claims", json.dumps(_USER)], LOAD_CORE)
        return place
