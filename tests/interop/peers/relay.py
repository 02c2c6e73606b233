"""A TCP relay in front of PostgreSQL. It can move to another server, and can cut connections silently."""

import socket
import threading
from contextlib import suppress

from .postgres import HOST, url_at


class Connection:
    """One relayed connection. Once it is cut, all data is discarded, and neither end learns that the other closed."""

    def __init__(self, is_cut):
        self.is_cut = is_cut
        self.is_closed_by_client = False


class Relay:
    """A context manager that relays connections from `port` to the port `target`."""

    def __init__(self, port, target):
        self.url = url_at(port)
        self.target = target
        # A connection is cut when its client sends one of these byte strings.
        self.cut_at = []
        # While this is true, each new connection is accepted and cut.
        self.is_silent = False
        self.connections = []
        self._listener = socket.create_server((HOST, port))
        self._sockets = [self._listener]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection((HOST, self.target))
                except OSError:
                    client.close()
                    continue
                connection = Connection(self.is_silent)
                self.connections.append(connection)
                self._sockets += [client, server]
                for arguments in [(client, server, True), (server, client, False)]:
                    arguments[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=(connection, *arguments), daemon=True).start()

    def _copy(self, connection, source, sink, is_from_client):
        with suppress(OSError):
            while data := source.recv(65536):
                if is_from_client and any(words in data for words in self.cut_at):
                    connection.is_cut = True
                if not connection.is_cut:
                    sink.sendall(data)
        if is_from_client:
            connection.is_closed_by_client = True
        if not connection.is_cut:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)

    def cut(self):
        """Cuts every connection that is open."""
        for connection in self.open_connections():
            connection.is_cut = True

    def open_connections(self):
        return [connection for connection in self.connections if not connection.is_closed_by_client]

    def cut_and_open(self):
        """Returns how many connections are cut, and not yet closed by their client."""
        return sum(connection.is_cut for connection in self.open_connections())

    def __exit__(self, *_):
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
