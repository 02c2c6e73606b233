"""An example UDP application behind a UDCP node. It asks for the subscriber's name and then greets them.

Run it as `python3 udcp_app.py PORT`. A reply that ends in the byte 04 is the final text of the dialogue.
"""

import socket
import sys

with socket.socket(type=socket.SOCK_DGRAM) as port:
    port.bind(("127.0.0.1", int(sys.argv[1])))
    while True:
        text, node = port.recvfrom(2048)
        port.sendto(b"What is your name?" if text.startswith(b"*") else b"Hello " + text + b".\x04", node)
