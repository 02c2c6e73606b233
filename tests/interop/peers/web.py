"""An HTTP server that holds each request until the test answers it."""

import contextlib
import queue
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from .process import TIMEOUT


class Exchange(BaseHTTPRequestHandler):
    """A request handler that queues the request for the test, and then sends the test's reply."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        self.replies = queue.Queue()
        self.server.connections = [*self.server.connections, self.connection]
        request = Request(self.command, self.path, self.headers, self.body, self.client_address, self.replies)
        self.server.requests.put(request)
        with contextlib.suppress(queue.Empty, OSError):
            status, headers, body = self.replies.get(timeout=TIMEOUT)
            self.send_response(status)
            for name, value in [*headers.items(), ("Content-Length", len(body))]:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    do_GET = do_PUT = do_POST

    def log_message(self, *_):
        pass


class Request:
    """A received request that is waiting for the test to call `reply`."""

    def __init__(self, method, path, headers, body, client, replies):
        self.method = method
        self.path = path
        self.headers = headers
        self.body = body
        self.client = client
        self.replies = replies

    def reply(self, body="", status=200, **headers):
        """Answers the request. Underscores in header names become hyphens."""
        named = {name.replace("_", "-"): value for name, value in headers.items()}
        self.replies.put((status, named, body if isinstance(body, bytes) else body.encode()))


class Web(ThreadingHTTPServer):
    """The HTTP server, which runs in a background thread. With an SSL context in `tls`, it serves HTTPS."""

    def __init__(self, host, port=3000, tls=None):
        super().__init__((host, port), Exchange)
        self.url = f"{'https' if tls else 'http'}://{host}:{port}"
        self.requests = queue.Queue()
        self.connections = []
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def next(self):
        """Waits for the next request, and returns it."""
        return self.requests.get(timeout=TIMEOUT)

    def close(self):
        self.shutdown()
        self.socket.close()
        for connection in self.connections:
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
