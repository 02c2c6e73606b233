"""An HTTP application that costs very little, for benchmarks. Its argument is the name of its dialect.

It answers from two prepared replies: a final text if the request holds the PIN, and otherwise a prompt.
"""

import asyncio
import re
import sys

from peers import gateways
from peers.applications import WEB

# No identifier or number in a request can contain this by chance.
PIN = "secretpin"
LENGTH = re.compile(rb"(?i)\ncontent-length: (\d+)")


def prepare(text, is_final):
    # Africa's Talking has the same replies as Safaricom.
    gateway = gateways.PRESETS["safaricom" if sys.argv[1] == "africastalking" else sys.argv[1]]
    body, headers = gateway.reply(text, is_final)
    lines = "".join(f"{name}: {value}\r\n" for name, value in {**headers, "Content-Length": len(body)}.items())
    return f"HTTP/1.1 200 OK\r\n{lines}\r\n{body}".encode()


async def serve():
    replies = {False: prepare("PIN?", False), True: prepare("Accepted", True)}

    class Connection(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport = transport
            self.request = b""

        def data_received(self, data):
            self.request += data
            head, blank_line, body = self.request.partition(b"\r\n\r\n")
            length = LENGTH.search(head)
            if blank_line and len(body) >= (int(length[1]) if length else 0):
                self.transport.write(replies[PIN.encode() in self.request])
                self.request = b""

    server = await asyncio.get_running_loop().create_server(Connection, WEB, 3000, backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(serve())
