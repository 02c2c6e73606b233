"""osmo-stp between ussid (point code 101) and the node (102). It needs kernel SCTP."""

import re
import socket
from pathlib import Path

from .process import wait_until

ADDRESSES = ["127.0.0.70", "127.0.0.71"]


def start(lab, associations, traffic_mode, node):
    """`associations` holds ussid's addresses for each of its ASPs."""

    def asp(name, port, hosts):
        ours = [f"local-ip {host}" for host in ADDRESSES]
        return [f" asp {name} {port} 2905 m3ua", *(f"  {line}" for line in ours + [f"remote-ip {h}" for h in hosts])]

    def server(name, asps, mode, context, point_code):
        members = [f"  asp {name}" for name in asps]
        return [f" as {name} m3ua", *members, f"  traffic-mode {mode}", f"  routing-key {context} {point_code}"]

    names = [f"ussid{number}" for number in range(len(associations))]
    lines = [
        *(
            "log stderr",
            " logging color 0",
            " logging level set-all info",
            "line vty",
            " no login",
            f" bind {ADDRESSES[0]}",
        ),
        *("cs7 instance 0", " point-code format 14", " point-code 100"),
        *(line for name, hosts in zip(names, associations, strict=True) for line in asp(name, 2906, hosts)),
        *asp("node", 2907, [node]),
        *server("ims", names, traffic_mode, 10, 101),
        *server("legacy", ["node"], "override", 20, 102),
        *(" route-table system", "  update route 101 16383 linkset ims", "  update route 102 16383 linkset legacy"),
        *(" listen m3ua 2905", *(f"  local-ip {host}" for host in ADDRESSES)),
        "  accept-asp-connections pre-configured",
    ]
    (lab.folder / "stp.cfg").write_text("\n".join(lines) + "\n")
    stp = lab.start("osmo-stp", "-c", "stp.cfg")
    wait_until(lambda: " 2905 " in Path("/proc/net/sctp/eps").read_text(), lambda: f"osmo-stp:\n{stp.log}")


def active_asps():
    """The numbers of ussid's ASPs that the STP takes to be active."""
    with socket.create_connection((ADDRESSES[0], 4239), 5) as vty:
        vty.sendall(b"show cs7 instance 0 asp\r\n")
        table = b""
        while table.count(b"OsmoSTP>") < 2:
            table += vty.recv(4096)
    return [int(number) for number in re.findall(rb"ussid(\d) .* ASP_ACTIVE", table)]
