"""Tests that ussid locates SIP servers through DNS (RFC 3263), with dnsmasq as the name server."""

import pytest

from lab import CORE, MENU, assert_succeeds

DNS = "127.0.0.63"
DEAD = "127.0.0.64"
RECORDS = [
    f"--host-record=live.core.test,{CORE}",
    f"--host-record=dead.core.test,{DEAD}",
    "--naptr-record=naptr.core.test,10,1,s,SIP+D2T,,_sip._tcp.pool.core.test",
    "--srv-host=_sip._tcp.pool.core.test,dead.core.test,5070,10",
    "--srv-host=_sip._tcp.pool.core.test,live.core.test,5070,20",
    "--srv-host=_sip._udp.srv.core.test,live.core.test,5070,10",
]


@pytest.mark.parametrize(
    ("name", "transport", "failures"),
    [("live.core.test:5070", "udp", 0), ("srv.core.test", "udp", 0), ("naptr.core.test", "tcp", 1)],
)
def test_the_next_hop_is_found_by_name(lab, name, transport, failures):
    alone = ["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/test/", "--bind-interfaces"]
    lab.start("dnsmasq", *alone, f"--listen-address={DNS}", "--port=5353", *RECORDS).await_log("started")
    server = lab.serve(MENU, sip=f'dns_servers = ["{DNS}:5353"]')
    # ussid tries the address in Via first if DNS lists it. To force a failover, Via names a port that is not listed.
    sipp = lab.sipp("a1.xml", transport, next_hop=f"sip:{name}", via_port=5071 if failures else 5070)
    assert_succeeds(sipp)
    assert server.log.count(f"peer={DEAD}:5070") == failures
