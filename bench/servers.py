"""Starts a server on loopback over an empty folder, and talks to it.

A server whose name ends in -home is set up as a household would: with TLS and an access log.
"""

import base64
import contextlib
import http.client
import os
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

USER, PASSWORD = "ann", "secret"
LOGIN = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()

Command = Callable[[Path, int], list[str]]

# The servers have sessions of their own, and would outlive a benchmark that is told to end.
signal.signal(signal.SIGTERM, signal.default_int_handler)


class WrongAnswer(Exception):
    """A server refused a request, or answered it wrongly."""


def expect(holds: bool, what: str) -> None:
    if not holds:
        raise WrongAnswer(what)


def lock_body(scope: str) -> bytes:
    return f"<lockinfo xmlns='DAV:'><lockscope><{scope}/></lockscope><locktype><write/></locktype></lockinfo>".encode()


def ourdav(*arguments: str) -> Command:
    def command(home: Path, port: int) -> list[str]:
        given = [argument.format(home=home) for argument in arguments]
        return ["ourdav", "serve", "--port", str(port), "--user", f"{USER}:{PASSWORD}", *given]

    return command


def written(path: Path, text: str) -> str:
    path.write_text(text)
    return str(path)


def certificate(home: Path) -> tuple[Path, Path]:
    """A self-signed certificate for 127.0.0.1, and its key."""
    cert, key = home / "cert.pem", home / "key.pem"
    if not cert.exists():
        kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        names = ["-subj", "/CN=bench", "-addext", "subjectAltName=IP:127.0.0.1"]
        command = ["openssl", "req", "-x509", *kind, *names, "-keyout", str(key), "-out", str(cert)]
        subprocess.run(command, check=True, capture_output=True)
    return cert, key


def ourdav_at_home(store: str) -> Command:
    """It also has access rules and a quota."""

    def command(home: Path, port: int) -> list[str]:
        cert, key = certificate(home)
        settings = f"""
            store = "{store}"
            quota = "50GB"
            tls = {{ cert = "{cert}", key = "{key}" }}
            rules = [{{ path = "/", write = "*" }}, {{ path = "/private", write = "bob" }}]
        """
        return ["env", "RUST_LOG=info", *ourdav("--config", written(home / "conf", settings))(home, port)]

    return command


OURS = {
    "db-home": ourdav_at_home("db:store"),
    "local-home": ourdav_at_home("root"),
    "db": ourdav("db:{home}/store"),
    "local": ourdav("{home}/root"),
    "local-nosync": ourdav("{home}/root", "--no-sync"),
}


class Server:
    process: "subprocess.Popen[bytes]"

    def __init__(self, name: str, command: Command, home: Path) -> None:
        self.name, self.command, self.home = name, command, home
        self.folders: set[str] = set()
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port: int = probe.getsockname()[1]
        self.certificate = certificate(home)[0] if name.endswith("-home") else None
        self.url = f"{'https' if self.certificate else 'http'}://127.0.0.1:{self.port}"

    def start(self) -> None:
        variables = {**os.environ, "RUST_LOG": "warn", "XDG_STATE_HOME": str(self.home / "state")}
        with open(self.home / "log", "ab") as log:
            self.process = subprocess.Popen(
                self.command(self.home, self.port), stdout=log, stderr=log, env=variables, start_new_session=True
            )
        deadline = time.monotonic() + 30
        while time.monotonic() < deadline and self.process.poll() is None:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
                return
            time.sleep(0.002)
        self.stop(signal.SIGKILL)
        raise RuntimeError(f"{self.name} did not start: {(self.home / 'log').read_text()[-500:]}")

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        if self.process.poll() is None:
            os.killpg(self.process.pid, how)
        self.process.wait()

    def connect(self) -> http.client.HTTPConnection:
        if self.certificate:
            trust = ssl.create_default_context(cafile=self.certificate)
            return http.client.HTTPSConnection("127.0.0.1", self.port, timeout=120, context=trust)
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)

    def call(
        self, method: str, path: str, body: bytes = b"", over: http.client.HTTPConnection | None = None, **headers: str
    ) -> bytes:
        with contextlib.nullcontext(over) if over else contextlib.closing(self.connect()) as connection:
            connection.request(method, path, body or None, {"Authorization": LOGIN, **headers})
            answer = connection.getresponse()
            content = answer.read()
        expect(answer.status < 300, f"{self.name}: {method} {path}: {answer.status}")
        return content

    def sign_in(self) -> str:
        """The cookie of a new session."""
        with contextlib.closing(self.connect()) as connection:
            connection.request("POST", "/.ourdav/sign-in", f"name={USER}&password={PASSWORD}")
            answer = connection.getresponse()
        expect(answer.status == 303, f"{self.name}: signing in: {answer.status}")
        return answer.headers["Set-Cookie"].split(";")[0]

    def run(self, *arguments: str) -> str:
        """Runs an `ourdav` command; {store} stands for this server's embedded store."""
        words = [argument.format(store=f"db:{self.home}/store") for argument in arguments]
        return subprocess.run(["ourdav", *words], check=True, capture_output=True, text=True).stdout

    def about_processes(self, file: str) -> list[str]:
        """That file of /proc for the server and each of its workers."""
        pid = self.process.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return [Path(f"/proc/{each}/{file}").read_text() for each in [pid, *children]]

    def memory(self, field: str = "VmHWM") -> float:
        """Resident MiB, at the peak or with VmRSS now, summed over the server's processes."""
        lines = [line for text in self.about_processes("status") for line in text.splitlines()]
        return sum(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


@contextlib.contextmanager
def running(name: str, command: Command | None = None) -> Iterator[Server]:
    home = Path(tempfile.mkdtemp(prefix=f"bench-{name.replace(' ', '-')}-"))
    try:
        (home / "root").mkdir()
        # Some servers give up root.
        for folder in (home, home / "root"):
            folder.chmod(0o777)
        server = Server(name, command or OURS[name], home)
        server.start()
        try:
            yield server
        finally:
            server.stop(signal.SIGKILL)
    finally:
        shutil.rmtree(home, ignore_errors=True)
