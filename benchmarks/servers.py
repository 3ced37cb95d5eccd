"""Real servers on loopback, for the benchmarks and the tests."""

from __future__ import annotations

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

S3_LOGIN = {"AWS_ACCESS_KEY_ID": "test-key-id", "AWS_SECRET_ACCESS_KEY": "test-secret-key"}


def program(name: str) -> str | None:
    """A program of this interpreter's environment, or else of the system."""
    return shutil.which(
        name, path=os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path(), "/usr/sbin"])
    )


_offsets = cycle(range(1000))


def free_ports(count: int) -> list[int]:
    """Each worker of pytest-xdist has a range of its own, so no other takes a port before its server does."""
    worker, ports = os.environ.get("PYTEST_XDIST_WORKER"), list[int]()
    with ExitStack() as stack:
        for _ in range(1000):
            wanted = 11_000 + int(worker[2:]) % 20 * 1000 + next(_offsets) if worker else 0
            with suppress(OSError):
                ports.append(
                    stack.enter_context(socket.create_server(("127.0.0.1", wanted))).getsockname()[1]
                )
            if len(ports) == count:
                return ports
    raise RuntimeError("no port is free")


@dataclass
class Server:
    url: str
    process: subprocess.Popen[bytes]

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)


@contextmanager
def _running(command: list[str], port: int, log: Path, env: dict[str, str] | None = None) -> Iterator[Server]:
    with log.open("ab") as output:
        process = subprocess.Popen(
            command, stdout=output, stderr=output, env=os.environ | (env or {}), start_new_session=True
        )
    server = Server(f"http://127.0.0.1:{port}", process)
    try:
        deadline = time.monotonic() + 90
        while True:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
                break
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.02)
        yield server
    finally:
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/f", "/t", "/pid", str(process.pid)], capture_output=True)
        else:
            server.signal(signal.SIGKILL)
        process.wait()


@contextmanager
def nginx(
    work: Path, root: Path, *, writable: bool = True, extra: str = "", certificate: Path | None = None
) -> Iterator[Server]:
    """Serves `root`. Each request is a line of `work/access.log`: method, path, status and bytes sent.

    `certificate` is a PEM file that holds its key too.
    """
    if certificate:
        extra += f"ssl_certificate {certificate}; ssl_certificate_key {certificate};"
    work.mkdir(parents=True, exist_ok=True)
    root.mkdir(parents=True, exist_ok=True)
    (port,) = free_ports(1)
    folders = "".join(
        f"{kind}_temp_path {work}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (work / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {work}/pid; error_log stderr; {"user root;" * (os.geteuid() == 0)}
        events {{ worker_connections 512; }}
        http {{
            log_format brief '$request_method $uri $status $bytes_sent';
            access_log {work}/access.log brief; {folders}
            server {{
                listen 127.0.0.1:{port} {"ssl" * bool(certificate)};
                root {root}; client_max_body_size 0; {extra}
                {"dav_methods PUT DELETE MKCOL; create_full_put_path on;" * writable}
            }}
        }}""")
    command = [program("nginx") or "nginx", "-e", "stderr", "-p", str(work), "-c", str(work / "nginx.conf")]
    with _running(command, port, work / "server.log") as server:
        yield Server(server.url.replace("http", "https"), server.process) if certificate else server


@contextmanager
def wsgidav(root: Path) -> Iterator[Server]:
    """A WebDAV server, which makes no folder unless it is asked to."""
    root.mkdir()
    (port,) = free_ports(1)
    command = [program("wsgidav") or "wsgidav", "--host=127.0.0.1", f"--port={port}", f"--root={root}"]
    with _running([*command, "--auth=anonymous", "--no-config"], port, root.with_suffix(".log")) as server:
        yield server


@contextmanager
def azurite(executable: Path, work: Path, account: str, key: str) -> Iterator[Server]:
    (port,) = free_ports(1)
    command = [str(executable), "--blobHost", "127.0.0.1", "--blobPort", str(port), "--disableTelemetry"]
    command += ["--inMemoryPersistence", "--silent", "--skipApiVersionCheck"]
    with _running(command, port, work / "azurite.log", {"AZURITE_ACCOUNTS": f"{account}:{key}"}) as server:
        yield server


def requests_to(work: Path) -> list[tuple[str, str, int, int]]:
    """The requests that nginx has logged since the last call. It logs just after it answers."""
    time.sleep(0.05)
    lines = [line.split() for line in (work / "access.log").read_text().splitlines()]
    (work / "access.log").write_text("")
    return [(method, path, int(status), int(sent)) for method, path, status, sent in lines]


@contextmanager
def seaweed(work: Path) -> Iterator[Server]:
    """An S3 server that takes `S3_LOGIN`, with the bucket `cache` ready for writing."""
    from obstore.store import S3Store

    work.mkdir(parents=True, exist_ok=True)
    names = [f"-{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    command = [program("weed") or "weed", "server", f"-dir={work}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
    command += ["-master.telemetry=false", "-master.volumeSizeLimitMB=1024", "-volume.max=20"]
    command += ["-volume.minFreeSpace=0", "-s3", "-s3.port.iceberg=0", "-s3.port.lance=0"]
    command += [f"{name}={port}" for name, port in ports.items()]
    with _running(command, ports["-s3.port"], work / "server.log", S3_LOGIN) as server:
        key, secret = S3_LOGIN.values()
        bucket = S3Store(
            "cache",
            endpoint=server.url,
            access_key_id=key,
            secret_access_key=secret,
            client_options={"allow_http": True},
        )
        bucket.put("ready", os.urandom(2**20))  # The first write makes the bucket and its volumes.
        yield server


@contextmanager
def buildcache_server(root: Path, *options: str, env: dict[str, str] | None = None) -> Iterator[Server]:
    (port,) = free_ports(1)
    command = [
        sys.executable,
        "-m",
        "buildcache",
        "--root",
        str(root),
        "serve",
        "--port",
        str(port),
        *options,
    ]
    with _running(command, port, root.with_suffix(".log"), env) as server:
        yield server


@contextmanager
def delayed(server: Server, seconds: float, work: Path) -> Iterator[Server]:
    """`server` behind a relay that holds every request for `seconds`, and logs when each came."""
    (port,) = free_ports(1)
    relay = str(Path(__file__).with_name("relay.py"))
    command = [sys.executable, relay, str(port), server.url.rpartition(":")[2], str(seconds)]
    with _running(command, port, work / "relay.log") as slow:
        yield slow
