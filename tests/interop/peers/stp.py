"""Runs osmo-stp between ussid (point code 101) and two nodes (102 and 103). osmo-stp needs kernel SCTP."""

import re
import socket
from pathlib import Path

from .process import wait_until

ADDRESSES = ["127.0.0.70", "127.0.0.71"]
NODES = [102, 103]


def port_of(point_code):
    return 2805 + point_code


def routing_context_of(point_code):
    return point_code - 82


def start(lab, associations, traffic_mode, node, calls_as=None):
    """Configures and starts osmo-stp, and returns the process.

    `associations` holds the addresses of each of ussid's ASPs, and `node` is the address that both nodes use. If
    `calls_as` is "sg" or "asp", the STP opens the associations to ussid, and takes that M3UA role.
    """

    def asp(name, port, hosts, role=None):
        lines = [*(f"local-ip {host}" for host in ADDRESSES), *(f"remote-ip {host}" for host in hosts)]
        lines += [f"role {role}", "sctp-role client"] if role else []
        return [f" asp {name} {port} {2910 if role else 2905} m3ua", *(f"  {line}" for line in lines)]

    def server(name, asps, mode, context, point_code):
        members = [f"  asp {name}" for name in asps]
        return [f" as {name} m3ua", *members, f"  traffic-mode {mode}", f"  routing-key {context} {point_code}"]

    ours = {f"ussid{number}": hosts for number, hosts in enumerate(associations)}
    nodes = {f"node{code}": code for code in NODES}
    lines = [
        *("log stderr", " logging color 0", " logging level set-all info"),
        *("line vty", " no login", f" bind {ADDRESSES[0]}"),
        *("cs7 instance 0", " point-code format 14", " point-code 100"),
        *(line for name, hosts in ours.items() for line in asp(name, 2906, hosts, calls_as)),
        *(line for name, code in nodes.items() for line in asp(name, port_of(code), [node])),
        *server("ims", ours, traffic_mode, 10, 101),
        *(line for name, c in nodes.items() for line in server(name, [name], "override", routing_context_of(c), c)),
        " route-table system",
        *(f"  update route {code} 16383 linkset {name}" for name, code in {"ims": 101, **nodes}.items()),
        *(" listen m3ua 2905", *(f"  local-ip {host}" for host in ADDRESSES)),
        "  accept-asp-connections pre-configured",
    ]
    (lab.folder / "stp.cfg").write_text("\n".join(lines) + "\n")
    stp = lab.start("osmo-stp", "-c", "stp.cfg")
    wait_until(lambda: " 2905 " in Path("/proc/net/sctp/eps").read_text(), lambda: f"osmo-stp:\n{stp.log}")
    return stp


def active_asps():
    """Asks the STP which of ussid's ASPs are active, and returns their numbers."""
    with socket.create_connection((ADDRESSES[0], 4239), 5) as vty:
        vty.sendall(b"show cs7 instance 0 asp\r\n")
        table = b""
        while table.count(b"OsmoSTP>") < 2:
            table += vty.recv(4096)
    return [int(number) for number in re.findall(rb"ussid(\d) .* ASP_ACTIVE", table)]
