"""A legacy USSD node on pycrate, which a test drives message by message."""

import contextlib
import queue
import socket
import struct
import threading

from . import mapcodec
from .process import PATIENCE, wait_until

ADDRESS = {"gt": "15550109002", "ssn": 147}
USSID_ADDRESS = {"gt": "15550109001", "ssn": 6}
# What two global titles leave of an MTP signalling information field.
MAX_UDT_DATA = 238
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

    routing_context = 10

    def __init__(self, host):
        self.listener = socket.create_server((host, 2905))
        self._start(None)

    def _start(self, connection):
        self.connection = connection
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

    def receive_sccp(self):
        """The next SCCP message, reassembled, with the layer below it under `m3ua`."""
        data = b""
        while True:
            m3ua = self.inbox.get(timeout=PATIENCE)
            sccp = mapcodec.udt_decode(m3ua["data"])
            data += sccp["data"]
            if not sccp["remaining"]:
                return {**sccp, "data": data, "m3ua": m3ua}

    def receive(self):
        """The next TCAP message, with the layers below it under `sccp` and `m3ua`."""
        sccp = self.receive_sccp()
        return {**mapcodec.decode(sccp["data"]), "sccp": sccp, "m3ua": sccp["m3ua"]}

    def send_sccp(self, message):
        self.send_m3ua(mapcodec.m3ua_data_encode(102, 101, message, rc=self.routing_context))

    def send(self, message, called=USSID_ADDRESS):
        data = mapcodec.encode(message)
        fits = len(data) <= MAX_UDT_DATA
        for unit in (
            [mapcodec.udt_encode(called, ADDRESS, data)] if fits else mapcodec.xudt_encode(called, ADDRESS, data)
        ):
            self.send_sccp(unit)

    def begin(self, number, *components, context=mapcodec.AC_USSD_V2):
        dialogue = {"pdu": "AARQ", "ac": context}
        if number:
            dialogue["map"] = {"pdu": "open", "dest_ref": f"91:{number[1:]}", "orig_ref": f"91:{ADDRESS['gt']}"}
        self.send({"type": "begin", "otid": "0b000002", "dialogue": dialogue, "components": components})

    def reply(self, to, kind, *components):
        message = {"type": kind, "dtid": to["otid"], "components": components}
        if kind == "continue":
            message["otid"] = "0b000002"
        if to["type"] == "begin" and "dialogue" in to:
            message["dialogue"] = {"pdu": "AARE", "ac": to["dialogue"]["ac"]}
        self.send(message, to["sccp"]["calling"])

    def close(self):
        for open_socket in filter(None, [self.listener, self.connection]):
            try:
                open_socket.shutdown(socket.SHUT_RDWR)
            except OSError:
                pass
            open_socket.close()


class NodeBehindStp(Node):
    """An ASP on kernel SCTP."""

    routing_context = 20

    def __init__(self, host, stp):
        connection = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        connection.bind((host, 2907))
        connection.connect((stp, 2905))
        self.listener = None
        self._start(connection)
        for request, params in [((3, 1), []), ((4, 1), [(6, struct.pack(">I", self.routing_context))])]:
            self.send_m3ua(mapcodec.m3ua_encode(*request, params))
            acknowledgement = bytes([request[0], ACKNOWLEDGEMENTS[request]])
            wait_until(lambda wanted=acknowledgement: any(m[2:4] == wanted for m in self.wire), "the STP")

    def _serve(self):
        with contextlib.suppress(OSError):
            while message := self.connection.recv(65536):
                self._take(message)

    def send_m3ua(self, message):
        self.wire.append(message)
        # struct sctp_sndinfo: DATA on stream 1, and PPID 3 in network order.
        info = struct.pack("=HH", message[2] == 1, 0) + struct.pack(">I", 3) + bytes(8)
        self.connection.sendmsg([message], [(socket.IPPROTO_SCTP, 2, info)])
