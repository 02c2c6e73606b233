"""Defines the pytest fixtures that all the interoperability tests share."""

import pytest

pytest.register_assert_rewrite("lab", "peers")

from lab import Lab  # noqa: E402
from peers import cs_network, wireshark  # noqa: E402
from peers.applications import WEB  # noqa: E402
from peers.postgres import Postgres  # noqa: E402
from peers.web import Web  # noqa: E402


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="module")
def map_traffic(tmp_path_factory):
    """Collects the M3UA messages of a whole module, so that one run of tshark can check all that ussid sent."""
    messages = []
    yield messages
    capture = wireshark.m3ua_capture(tmp_path_factory.mktemp("map"), messages)
    faults = f"m3ua.protocol_data_opc == 101 && ({wireshark.FAULTS})"
    assert wireshark.fields(capture, faults, "frame.number", "_ws.expert.message") == []


@pytest.fixture
def network(lab, map_traffic):
    """A 2G network whose HLR and MSC are one pycrate node. Its method `serve` starts ussid."""
    node = lab.node()
    yield cs_network.Network(lab, node, node)
    map_traffic.extend(node.wire)


@pytest.fixture
def web(lab):
    """An HTTP server whose requests the test answers."""
    server = Web(WEB)
    lab.callback(server.close)
    return server
