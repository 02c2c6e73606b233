"""An example USSD application in ussid's JSON dialect. It asks for the subscriber's name and then greets them.

Run it as `python3 app.py PORT`, with the back end's secret in USSID_SECRET.
"""

import hmac
import json
import os
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class App(BaseHTTPRequestHandler):
    """Checks the signature of each request from ussid, and replies with the next screen."""

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        sent, _, signature = self.headers.get("Ussid-Signature", "").removeprefix("t=").partition(",v1=")
        expected = hmac.new(os.environ["USSID_SECRET"].encode(), f"{sent}.".encode() + body, "sha256").hexdigest()
        if not hmac.compare_digest(signature, expected) or abs(time.time() - int(sent)) > 300:
            return self.send_error(403)
        step = json.loads(body)
        reply = {"type": "prompt", "text": "What is your name?"}
        if step["type"] == "answer":
            reply = {"type": "final", "text": f"Hello {step['text']}, your number is {step['subscriber']}."}
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), App).serve_forever()
