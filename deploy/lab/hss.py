"""A stand-in for an HSS on the Cx interface. It accepts every user, and gives each the filter criteria in IFC_FILE.

Usage: hss.py ADDRESS IFC_FILE
"""

import re
import socket
import struct
import sys
import threading

CAPABILITIES = 257
SERVER_ASSIGNMENT = 301
THREE_GPP = 10415
CX = 16777216
SESSION_ID = 263
USER_NAME = 1
PUBLIC_IDENTITY = 601
USER_DATA = 606
ASSIGNMENT_TYPE = 614
# The assignment types whose answer carries the user's profile: registration, re-registration, and a call for an
# unregistered user (TS 29.229 6.3.15).
NEEDS_PROFILE = {1, 2, 3}


def avp(code: int, value: int | bytes, vendor: int = 0) -> bytes:
    """Encodes a Diameter AVP with the mandatory flag set. An integer value is encoded in 32 bits."""
    data = struct.pack("!I", value) if isinstance(value, int) else value
    flags, vendor_field = (0xC0, struct.pack("!I", vendor)) if vendor else (0x40, b"")
    length = 8 + len(vendor_field) + len(data)
    return struct.pack("!II", code, flags << 24 | length) + vendor_field + data + bytes(-length % 4)


def read_avps(data: bytes) -> dict[int, bytes]:
    """Decodes a sequence of AVPs into a dict from each AVP's code to its data."""
    found = {}
    while len(data) >= 8:
        code, word = struct.unpack("!II", data[:8])
        length = max(word & 0xFFFFFF, 8)
        found[code] = data[12 if word >> 31 else 8 : length]
        data = data[length + -length % 4 :]
    return found


def profile(identity: str, criteria: str) -> bytes:
    """Returns the XML user profile for `identity`, with the given filter criteria.

    If the user part of the identity is a number, with or without +, the profile also has that number as a tel: URI.
    """
    names = [identity, *(f"tel:{number}" for number in re.findall(r"^sip:(\+?\d{3,13}|\+\d+)@", identity))]
    escaped = [name.replace("&", "&amp;").replace("<", "&lt;") for name in names]
    public = "".join(
        f"<PublicIdentity><BarringIndication>0</BarringIndication><Identity>{name}</Identity></PublicIdentity>"
        for name in escaped
    )
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><IMSSubscription><PrivateID>{escaped[0][4:]}</PrivateID>'
        f"<ServiceProfile>{public}{criteria}</ServiceProfile></IMSSubscription>"
    ).encode()


def answer(command: int, request: dict[int, bytes], address: str, ifc_file: str) -> bytes:
    """Returns the AVPs of the answer to a request. Every request succeeds."""
    success = avp(268, 2001) + avp(264, address.encode()) + avp(296, b"ims.example.org")
    application = avp(260, avp(266, THREE_GPP) + avp(258, CX))
    if command == CAPABILITIES:
        print("the S-CSCF is connected", flush=True)
        product = avp(257, b"\0\1" + socket.inet_aton(address)) + avp(266, THREE_GPP) + avp(269, b"lab-hss")
        return success + product + avp(265, THREE_GPP) + application
    if command != SERVER_ASSIGNMENT:
        return success
    identity = request[PUBLIC_IDENTITY]
    body = avp(SESSION_ID, request[SESSION_ID]) + application + success + avp(277, 1)
    body += avp(USER_NAME, request.get(USER_NAME, identity[4:]))
    if int.from_bytes(request[ASSIGNMENT_TYPE], "big") in NEEDS_PROFILE:
        with open(ifc_file, encoding="utf-8") as criteria:
            body += avp(USER_DATA, profile(identity.decode(), criteria.read()), THREE_GPP)
    return body


def serve(connection: socket.socket, address: str, ifc_file: str) -> None:
    """Answers the Diameter requests on one connection until the peer closes it."""
    with connection, connection.makefile("rb") as stream:
        while len(header := stream.read(20)) == 20:
            request = read_avps(stream.read(max(int.from_bytes(header[1:4], "big") - 20, 0)))
            if header[4] & 0x80:
                body = answer(int.from_bytes(header[5:8], "big"), request, address, ifc_file)
                length = (20 + len(body)).to_bytes(3, "big")
                connection.sendall(b"\1" + length + bytes([header[4] & 0x40]) + header[5:] + body)


def main(address: str, ifc_file: str) -> None:
    with socket.create_server((address, 3868)) as listener:
        print("listening for Diameter", flush=True)
        while True:
            threading.Thread(target=serve, args=(listener.accept()[0], address, ifc_file), daemon=True).start()


if __name__ == "__main__":
    main(*sys.argv[1:])
