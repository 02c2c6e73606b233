"""HTTP, SMPP and UDP applications for the soak test, which run until they are stopped.

Each application asks for a PIN, and then repeats the PIN in its final text.
"""

import json
import socket
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from peers.esme import Esme

DIAL = 1
ANSWER = 18
PROMPT = 2
FINAL = 17


class Json(BaseHTTPRequestHandler):
    """The HTTP application, which uses ussid's JSON dialect."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        step = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        final = {"type": "final", "text": f"{step.get('text')} accepted"}
        reply = json.dumps({"type": "prompt", "text": "PIN?"} if step["type"] == "dial" else final).encode()
        self.send_response(200)
        self.send_header("Content-Length", len(reply))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *_):
        pass


def serve_udp():
    """Runs the UDP application, which is reached through a UDCP node."""
    with socket.socket(type=socket.SOCK_DGRAM) as port:
        port.bind(("127.0.0.1", 9200))
        while True:
            text, node = port.recvfrom(2048)
            port.sendto(b"PIN?" if text.startswith(b"*") else text + b" accepted\x04", node)


def serve_smpp(server):
    """Runs the SMPP application.

    The application does not wait for submit_sm_resp, because each lost TCP segment would then delay every dialogue.
    """
    esme = Esme(server)
    esme.client._socket.settimeout(None)
    print("bound", flush=True)
    while True:
        asked = esme.receive()
        replies = {DIAL: (PROMPT, b"PIN?"), ANSWER: (FINAL, (asked.short_message or b"") + b" accepted")}
        if reply := replies.get(asked.ussd_service_op):
            fields = {"ussd_service_op": reply[0], "short_message": reply[1], "service_type": "USSD"}
            session = asked.its_session_info & 0xFF00
            esme.client.send_message(destination_addr=asked.source_addr.decode(), its_session_info=session, **fields)


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 128
    for serve in (serve_udp, ThreadingHTTPServer(("", 3000), Json).serve_forever):
        threading.Thread(target=serve, daemon=True).start()
    serve_smpp(sys.argv[1])
