"""A legacy USSD node that is built on pycrate. A test drives it one message at a time."""

import contextlib
import queue
import socket
import struct
import threading

from . import mapcodec
from .process import TIMEOUT, wait_until
from .stp import port_of, routing_context_of

ADDRESS = {"gt": "15550109002", "ssn": 147}
USSID_ADDRESS = {"gt": "15550109001", "ssn": 6}
# The room for data in an MTP signalling information field, when the UDT has two global titles.
MAX_UDT_DATA = 238
# Maps the class and type of ASPUP, ASPDN, BEAT, ASPAC and ASPIA to the type of the acknowledgement (RFC 4666 3.1.3).
ACKNOWLEDGEMENTS = {(3, 1): 4, (3, 2): 5, (3, 3): 6, (4, 1): 3, (4, 2): 4}


def ussd(text, dcs=15, **more):
    """Builds the parameter of a USSD operation, in the form that `mapcodec` takes."""
    return {"dcs": dcs, "text": text, **more}


def invoke(number, operation, param):
    """Builds an Invoke component whose invoke ID is `number`."""
    return {"kind": "invoke", "id": number, "op": operation, "param": param}


def result(number, operation, param):
    """Builds a ReturnResult component whose invoke ID is `number`."""
    return {"kind": "result", "id": number, "op": operation, "param": param}


class Node:
    """A node that listens for M3UA over TCP. `wire` keeps every M3UA message that the node sends or receives."""

    routing_context = 10
    point_code = 102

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
                self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                # A server that is killed resets its connection, and connects again when it restarts.
                with contextlib.suppress(ConnectionError):
                    self._read()
        except OSError:
            return

    def _read(self):
        with self.connection.makefile("rb") as stream:
            while header := stream.read(8):
                self._take(header + stream.read(int.from_bytes(header[4:], "big") - 8))

    def _take(self, message):
        """Records a received M3UA message. Acknowledges ASP management and heartbeats, and queues DATA for the test."""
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
        """Returns the next SCCP message, reassembled from its segments. The key `m3ua` holds the M3UA layer."""
        data = b""
        while True:
            m3ua = self.inbox.get(timeout=TIMEOUT)
            sccp = mapcodec.udt_decode(m3ua["data"])
            data += sccp["data"]
            if not sccp["remaining"]:
                return {**sccp, "data": data, "m3ua": m3ua}

    def receive(self):
        """Returns the next TCAP message. The keys `sccp` and `m3ua` hold the lower layers."""
        sccp = self.receive_sccp()
        return {**mapcodec.decode(sccp["data"]), "sccp": sccp, "m3ua": sccp["m3ua"]}

    def send_sccp(self, message):
        self.send_m3ua(mapcodec.m3ua_data_encode(self.point_code, 101, message, rc=self.routing_context))

    def send(self, message, called=USSID_ADDRESS, calling=ADDRESS):
        """Sends a TCAP message in a UDT, or in XUDT segments if it is too long for a UDT."""
        data = mapcodec.encode(message)
        fits = len(data) <= MAX_UDT_DATA
        for unit in (
            [mapcodec.udt_encode(called, calling, data)] if fits else mapcodec.xudt_encode(called, calling, data)
        ):
            self.send_sccp(unit)

    def begin(self, number, *components, context=mapcodec.AC_USSD_V2):
        """Sends a TC-BEGIN. If `number` is given, the message has a MAP-OPEN that names that subscriber."""
        dialogue = {"pdu": "AARQ", "ac": context}
        if number:
            dialogue["map"] = {"pdu": "open", "dest_ref": f"91:{number[1:]}", "orig_ref": f"91:{ADDRESS['gt']}"}
        self.send({"type": "begin", "otid": "0b000002", "dialogue": dialogue, "components": components})

    def reply(self, to, kind, *components, otid="0b000002"):
        """Replies to the received message `to` with a TCAP message of the type `kind`, such as "continue" or "end"."""
        message = {"type": kind, "dtid": to["otid"], "components": components}
        if kind == "continue":
            message["otid"] = otid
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


class CallingNode(Node):
    """A node that connects to its peer over TCP, and then sends ASPUP and ASPAC itself."""

    def __init__(self, host, peer):
        self._bring_up(socket.create_connection((peer, 2905), source_address=(host, 0)))

    def _bring_up(self, connection):
        """Sends ASPUP and then ASPAC on the connection, and waits for the acknowledgement of each."""
        self.listener = None
        self._start(connection)
        for request, params in [((3, 1), []), ((4, 1), [(6, struct.pack(">I", self.routing_context))])]:
            self.send_m3ua(mapcodec.m3ua_encode(*request, params))
            acknowledgement = bytes([request[0], ACKNOWLEDGEMENTS[request]])
            wait_until(lambda wanted=acknowledgement: any(m[2:4] == wanted for m in self.wire), "an acknowledgement")

    def _serve(self):
        with contextlib.suppress(OSError):
            self._read()


class SctpNode(CallingNode):
    """A node that is an ASP on kernel SCTP. Its routing context and its port are derived from its point code."""

    def __init__(self, host, peer, point_code=102):
        self.point_code = point_code
        self.routing_context = routing_context_of(point_code)
        connection = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        connection.bind((host, port_of(point_code)))
        connection.connect((peer, 2905))
        self._bring_up(connection)

    def _read(self):
        while message := self.connection.recv(65536):
            self._take(message)

    def send_m3ua(self, message):
        self.wire.append(message)
        # This struct sctp_sndinfo puts DATA on stream 1, and gives the PPID, 3, in network byte order.
        info = struct.pack("=HH", message[2] == 1, 0) + struct.pack(">I", 3) + bytes(8)
        self.connection.sendmsg([message], [(socket.IPPROTO_SCTP, 2, info)])
