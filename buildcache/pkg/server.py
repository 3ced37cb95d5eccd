"""The HTTP server behind `buildcache serve`: it speaks the Pkg protocol, and acts as a read-only remote.

A route's pattern admits only hex digits, so no request can name a path of its own choosing.
"""

import asyncio
import errno
import logging
import re
import signal
import stat
import threading
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from hmac import compare_digest
from io import BytesIO, FileIO
from weakref import WeakValueDictionary

from aiohttp import web

from buildcache import system
from buildcache.base import events
from buildcache.base.config import check_token
from buildcache.base.units import parse_size
from buildcache.errors import CacheError, Miss, NotFoundError, RemoteError, UsageError, describe
from buildcache.fs import files
from buildcache.pkg import client, git, tarballs
from buildcache.pkg.artifacts import Artifact, Artifacts
from buildcache.remote import signing, workers
from buildcache.session import Session
from buildcache.system import os

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_BODY_BYTES = 2**20
_REQUEST_SECONDS = 10  # How long a client has to send its next request's headers, and again its body.
_READ_SECONDS = 30  # How long a client has to take the next part of a response.
_SMALL_BYTES = 8192  # A response this small fits the kernel's buffer, even if the client reads nothing.
_THREADS = 16
_FETCHES = 4


class _Routes:
    def __init__(self, session: Session, token: str | None, upstream: str | None) -> None:
        self._session = session
        self._artifacts = Artifacts(session)
        self._token = token and check_token(token)
        self._upstream = client.Server(upstream, None, parse_size(client.MAX_SIZE)) if upstream else None
        self._fetchers = asyncio.Semaphore(_FETCHES)
        self._loading: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._recent = lru_cache(maxsize=8)(lambda name, version: self._artifacts.find(name))

    def application(self) -> web.Application:
        application = web.Application(middlewares=[self._guard], client_max_size=_BODY_BYTES)
        route = application.router.add_get
        route("/artifact/{hash}", self._whole)
        route("/artifact/{hash}/partial", self._partial)
        route(r"/{name:meta/v1/[0-9a-f]{2}/[0-9a-f]{16,128}(?:\.action)?}", self._record)
        route("/{name:pools/v1/named/[0-9a-f]{32}/data-[0-9a-f]{32}}", self._record)
        route("/{name:(?:files|values)/v1/[0-9a-f]{2}/[0-9a-f]{64}}", self._content)
        return application

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Check a request's token and method, run its handler, and turn errors into HTTP statuses."""
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if self._token and not compare_digest(given, f"Bearer {self._token}".encode()):
            challenge = {"WWW-Authenticate": "Bearer"}
            raise web.HTTPUnauthorized(text="a bearer token is needed\n", headers=challenge)
        if request.method not in ("GET", "HEAD"):  # On any path, so that an uploader learns the true cause.
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
        try:
            return await handler(request)
        except UsageError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        except NotFoundError:
            raise web.HTTPNotFound(text="there is no such artifact\n") from None
        except (CacheError, Miss, OSError) as error:
            if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
                self.report(error)
                raise web.HTTPServiceUnavailable(text="the server has too many open files\n") from None
            events.warn(f"cannot serve {request.path}: {describe(error)}")
            if isinstance(error, RemoteError):
                raise web.HTTPBadGateway(text="the upstream server failed\n") from None
            raise web.HTTPInternalServerError(text="the stored data is damaged or unreadable\n") from None

    def report(self, trouble: object) -> None:
        """Warn once of trouble that may recur with every client, such as a lack of descriptors."""
        cause = getattr(trouble, "strerror", None) or str(trouble)
        self._session.root.warnings.once(cause, f"cannot serve every client: {cause}")

    # Artifacts

    async def _whole(self, request: web.Request) -> web.StreamResponse:
        name = git.check_hash(request.match_info["hash"])
        return await self._send_tarball(request, name, {name}, with_skeleton=False)

    async def _partial(self, request: web.Request) -> web.StreamResponse:
        name = git.check_hash(request.match_info["hash"])
        if (request.content_length or 0) > _BODY_BYTES:
            raise web.HTTPRequestEntityTooLarge(_BODY_BYTES, request.content_length or 0)
        try:
            body = await asyncio.wait_for(request.read(), _REQUEST_SECONDS)
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        except (web.RequestPayloadError, ConnectionError):
            raise UsageError("the request's body is malformed") from None
        wanted = set(map(git.check_hash, re.findall(r'[^\s,"\[\]]+', body.decode("utf-8-sig", "replace"))))
        if not wanted:
            raise UsageError("the request's body must list primal hashes, one on each line")
        return await self._send_tarball(request, name, wanted, client.HAVE_SKELETON not in request.headers)

    async def _send_tarball(
        self, request: web.Request, name: str, wanted: set[str], with_skeleton: bool
    ) -> web.StreamResponse:
        async with self._loading.setdefault(name, asyncio.Lock()):
            artifact = await asyncio.to_thread(self._find, name) or await self._fetch(name)
        if artifact is None:
            raise NotFoundError(name)
        chunks = await asyncio.to_thread(
            tarballs.open_tarball, self._session, artifact, wanted, with_skeleton
        )
        headers = {"Content-Type": "application/gzip"}
        if request.path.endswith("/partial"):
            # The response depends on the request's body, which HTTP caches ignore.
            headers["Cache-Control"] = "no-store"
        return await _stream(request, web.StreamResponse(headers=headers), chunks)

    async def _fetch(self, name: str) -> Artifact | None:
        """Fetch an artifact from upstream on a new thread, so it delays neither other requests nor exit."""
        if (upstream := self._upstream) is None:
            return None
        fetched: Future[Artifact | None] = Future()

        def fetch() -> None:
            if fetched.set_running_or_notify_cancel():
                try:
                    client.install(self._artifacts, upstream, name, {name}, force_partial=False)
                    fetched.set_result(self._find(name))
                except Exception as error:
                    fetched.set_exception(error)

        async with self._fetchers:
            if not workers.start(fetch):
                raise RemoteError("no thread can start")
            return await asyncio.wrap_future(fetched)

    def _find(self, name: str) -> Artifact | None:
        record = self._artifacts.bindings.read(name)
        artifact = record and self._recent(name, record.content_id)
        return artifact if artifact and not artifact.lacking else None

    # Routes that serve the cache as a remote. Clients check every byte, so stored files are sent unverified.

    async def _record(self, request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        path = await asyncio.to_thread(self._locate, name)
        record = await asyncio.to_thread(files.read, path)
        if name.startswith("meta/"):
            self._session.storage.touch_entry(os.path.basename(name))
        signed = signing.sign(self._session.settings.signing_key, name, record)
        headers = {"Cache-Control": "no-cache"}  # A record can be replaced.
        if len(signed) <= _SMALL_BYTES:
            return web.Response(body=signed, headers=headers)
        response = web.StreamResponse(headers=headers)
        response.content_length = len(signed)
        return await _stream(request, response, tarballs.chunks_of(BytesIO(signed)))

    async def _content(self, request: web.Request) -> web.StreamResponse:
        path = await asyncio.to_thread(self._locate, request.match_info["name"])
        try:
            file = FileIO(os.open(path, system.READ))
        except FileNotFoundError:
            raise web.HTTPNotFound from None
        response = web.StreamResponse()
        response.content_length = os.fstat(file.fileno()).st_size
        with file:
            return await _stream(request, response, tarballs.chunks_of(file))

    def _locate(self, name: str) -> str:
        for tier in self._session.storage.tiers:
            path = f"{os.path.realpath(tier.base)}/{name}"
            status = files.status_of(path)
            if status and stat.S_ISREG(status.st_mode) and os.path.realpath(path) == path:
                return path
        raise web.HTTPNotFound


async def _stream(
    request: web.Request, response: web.StreamResponse, chunks: Generator[bytes]
) -> web.StreamResponse:
    turn = threading.Lock()  # A cancelled request leaves its last read running.

    def advance() -> bytes | None:
        with turn:
            return next(chunks, None)

    try:
        if request.transport:  # With no write buffer, the timeout covers the last chunk too.
            request.transport.set_write_buffer_limits(0)
        await response.prepare(request)
        while request.method != "HEAD" and (chunk := await asyncio.to_thread(advance)) is not None:
            async with asyncio.timeout(_READ_SECONDS):
                await response.write(chunk)
                await request.writer.drain()
    except (Miss, OSError) as error:
        if not isinstance(error, ConnectionError | TimeoutError):
            events.warn(f"cannot finish {request.path}: {describe(error)}")
        if request.transport:  # The status has been sent, so only a broken connection can tell the client.
            request.transport.abort()
    finally:
        with turn:
            chunks.close()
    return response


def serve(session: Session, host: str, port: int, token: str | None, upstream: str | None) -> None:
    if not isinstance(port, int) or not 0 <= port < 2**16:
        raise UsageError(f"{port!r} is not a port")
    asyncio.run(_serve(_Routes(session, token, upstream), host, port, bool(token)))


async def _serve(routes: _Routes, host: str, port: int, guarded: bool) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.set_default_executor(ThreadPoolExecutor(_THREADS))
    # asyncio would log a traceback for each connection that it cannot accept.
    loop.set_exception_handler(lambda _, context: routes.report(context.get("exception", context["message"])))
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(RuntimeError):  # Only the main thread gets signals.
            loop.add_signal_handler(number, stop.set)
    quiet = logging.getLogger("buildcache.http")  # aiohttp logs a traceback for each malformed request.
    quiet.propagate = False
    quiet.addHandler(logging.NullHandler())
    runner = web.AppRunner(
        routes.application(),
        access_log=None,
        logger=quiet,
        keepalive_timeout=_REQUEST_SECONDS,
        shutdown_timeout=2,
        auto_decompress=False,
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except ValueError:
            raise UsageError(f"{host!r} is not a host name or an address") from None
        address, port = runner.addresses[0][:2]
        if not guarded and not address.startswith(("127.", "::1")):
            events.warn(f"anyone who can reach {address} can read the whole cache: set a token")
        print(f"Serving on http://{f'[{address}]' if ':' in address else address}:{port}", flush=True)
        await stop.wait()
    finally:
        await runner.cleanup()
