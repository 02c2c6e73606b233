"""A legacy USSD node on pycrate, which a test drives message by message."""

import queue
import socket
import threading

from . import mapcodec
from .process import PATIENCE

ADDRESS = {"gt": "15550109002", "ssn": 147}
ACCEPTED = {"pdu": "AARE", "ac": mapcodec.AC_USSD_V2}
# RFC 4666 3.1.3: ASPUP, BEAT and ASPAC by class and type, with the type that acknowledges each.
ACKNOWLEDGEMENTS = {(3, 1): 4, (3, 3): 6, (4, 1): 3}


def ussd(text, dcs=15, **more):
    return {"dcs": dcs, "text": text, **more}


def invoke(number, operation, param):
    return {"kind": "invoke", "id": number, "op": operation, "param": param}


def result(number, operation, param):
    return {"kind": "result", "id": number, "op": operation, "param": param}


class Node:
    """Listens for M3UA over TCP. `wire` keeps every message, in both directions."""

    def __init__(self, host):
        self.listener = socket.create_server((host, 2905))
        self.connection = None
        self.inbox = queue.Queue()
        self.wire = []
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        try:
            while True:
                self.connection, _ = self.listener.accept()
                with self.connection.makefile("rb") as stream:
                    while header := stream.read(8):
                        self._take(header + stream.read(int.from_bytes(header[4:], "big") - 8))
        except OSError:
            return

    def _take(self, message):
        self.wire.append(message)
        kind, number, params = mapcodec.m3ua_decode(message)
        if (kind, number) in ACKNOWLEDGEMENTS:
            self.send_m3ua(mapcodec.m3ua_encode(kind, ACKNOWLEDGEMENTS[kind, number], params.items()))
        elif (kind, number) == (1, 1):
            self.inbox.put(mapcodec.m3ua_data_decode(message))

    def send_m3ua(self, message):
        self.wire.append(message)
        self.connection.sendall(message)

    def receive(self):
        """The next TCAP message, with the layers below it under `sccp` and `m3ua`."""
        m3ua = self.inbox.get(timeout=PATIENCE)
        sccp = mapcodec.udt_decode(m3ua["data"])
        return {**mapcodec.decode(sccp["data"]), "sccp": sccp, "m3ua": m3ua}

    def send(self, message, called):
        udt = mapcodec.udt_encode(called, ADDRESS, mapcodec.encode(message))
        self.send_m3ua(mapcodec.m3ua_data_encode(102, 101, udt, rc=10))

    def reply(self, to, kind, *components):
        message = {"type": kind, "dtid": to["otid"], "components": components}
        if kind == "continue":
            message["otid"] = "0b000002"
        if to["type"] == "begin":
            message["dialogue"] = ACCEPTED
        self.send(message, to["sccp"]["calling"])

    def close(self):
        for open_socket in filter(None, [self.listener, self.connection]):
            try:
                open_socket.shutdown(socket.SHUT_RDWR)
            except OSError:
                pass
            open_socket.close()
