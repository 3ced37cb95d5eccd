"""A loopback HTTP server for answers that no real one can be made to give."""

import select
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with suppress(ConnectionError):
            self.server.answer(self)

    do_HEAD = do_PUT = do_DELETE = do_POST = do_CONNECT = do_GET

    def reply(self, status, data=b"", length=None, headers=None):
        self.send_response(status)
        for name, value in (headers or {}).items():
            self.send_header(name, value)
        self.send_header("Content-Length", str(len(data) if length is None else length))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)
        self.close_connection = length is not None
        return True

    def tunnel(self):
        """Answer CONNECT as a proxy does, for a server on loopback."""
        with socket.create_connection(("127.0.0.1", int(self.path.rpartition(":")[2]))) as server:
            self.wfile.write(b"HTTP/1.1 200 Connected\r\n\r\n")
            self.close_connection = True
            other = {server: self.connection, self.connection: server}
            while data := (source := select.select(list(other), [], [])[0][0]).recv(2**16):
                other[source].sendall(data)

    def log_message(self, *arguments):
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, request, client_address):
        pass


@contextmanager
def serving(answer, certificate=None):
    """`certificate` is a PEM file that holds its key too."""
    with Server(("127.0.0.1", 0), Handler) as server:
        server.answer = answer
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            server.socket = context.wrap_socket(
                server.socket, server_side=True, do_handshake_on_connect=False
            )
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"{'https' if certificate else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def keeping(intercept=lambda request: None, objects=None):
    """A server that keeps what it is sent, unless `intercept` gives a status, or answers and gives True.

    It can stand in for S3's GET, HEAD, PUT and DELETE too.
    """
    objects = {} if objects is None else objects

    def answer(request):
        if status := intercept(request):
            return status is True or request.reply(status)
        if request.command == "PUT":
            objects[request.path] = request.body
            return request.reply(200, headers={"ETag": '"tag"'})
        if request.path not in objects:
            return request.reply(404)
        if request.command == "DELETE":
            del objects[request.path]
            return request.reply(204)
        return request.reply(200, objects[request.path])

    with serving(answer) as url:
        yield url


def serving_folder(top):
    """A server that keeps what it is sent as files, as nginx does. Windows has no nginx."""
    turn = threading.Lock()

    def answer(request):
        path = top / request.path.lstrip("/")
        with turn:
            is_there = path.is_file()
            if request.command == "PUT" and not (is_there and request.headers.get("If-None-Match")):
                path.parent.mkdir(parents=True, exist_ok=True), path.write_bytes(request.body)
                return request.reply(201)
            if request.command == "PUT" or not is_there:
                return request.reply(412 if is_there else 404)
            headers = {"Last-Modified": request.date_time_string(path.stat().st_mtime)}
            data = path.unlink() or b"" if request.command == "DELETE" else path.read_bytes()
        return request.reply(200, data, headers=headers)

    return serving(answer)
