"""Tests the behaviour that a standard IMS core and its network need from ussid."""

import socket
import time

from lab import CORE, HTTP, MAP, MENU, NODE, NUMBER, SERVER, USSID, assert_succeeds, curl, register
from peers import wireshark
from peers.process import wait_until
from peers.scscf import SCSCF

PAY = {"to": NUMBER, "kind": "request", "text": "Pay?"}


def test_the_scscf_absorbs_the_ack_of_a_push_that_a_handset_refuses(lab):
    lab.serve(HTTP + MENU)
    lab.put_scscf_in_front()
    capture = lab.capture()
    with socket.socket(type=socket.SOCK_DGRAM) as handset:
        handset.bind((CORE, 5070))
        handset.settimeout(10)
        user = f"<sip:{NUMBER}@home1.net>"
        handset.sendto(
            f"REGISTER sip:home1.net SIP/2.0\r\nVia: SIP/2.0/UDP {CORE}:5070;branch=z9hG4bK1\r\nMax-Forwards: 70\r\n"
            f"From: {user};tag=1\r\nTo: {user}\r\nCall-ID: r\r\nCSeq: 1 REGISTER\r\nExpires: 600\r\n"
            f"Contact: <sip:ue@{CORE}:5070>;+g.3gpp.nw-init-ussi\r\nContent-Length: 0\r\n\r\n".encode(),
            (SCSCF, 5060),
        )
        assert handset.recv(4096).startswith(b"SIP/2.0 200")
        wait_until(lambda: curl(f"/v1/subscribers/{NUMBER}").get("reachable"), "the registration")
        push = lab.start(USSID, "push", NUMBER, "Pay?", "--server", f"http://{SERVER}:8080")
        head = handset.recv(8192).decode().split("\r\n\r\n")[0].split("\r\n")
        echoed = [line for line in head if line.startswith(("Via:", "From:", "Call-ID:", "CSeq:"))]
        busy = ["SIP/2.0 486 Busy Here", *echoed, f"To: {user};tag=ue", "Content-Length: 0", "", ""]
        handset.sendto("\r\n".join(busy).encode(), (SCSCF, 5060))
        assert push.wait() == 1 and "busy" in push.log
    # If the ACK had been missed, Timer G would resend the 486 after 0.5 s.
    time.sleep(1.2)
    capture.finish()
    assert len(wireshark.fields(capture.path, "sip.Status-Code == 486", "frame.number")) == 1


def test_a_refused_subscription_is_logged_once_at_the_default_level(lab):
    server = lab.serve(MENU, sip="reg_event = true", log="info")
    with socket.socket(type=socket.SOCK_DGRAM) as core:
        core.bind((CORE, 5070))
        core.settimeout(10)
        for number in [NUMBER, "+15550100002"]:
            assert register(number)
            head = core.recv(4096).decode().split("\r\n")
            assert head[0].startswith("SUBSCRIBE")
            echoed = [line for line in head if line.startswith(("Via:", "From:", "To:", "Call-ID:", "CSeq:"))]
            core.sendto("\r\n".join(["SIP/2.0 403 Forbidden", *echoed, "", ""]).encode(), (SERVER, 5060))
    assert server.stop() == 0
    assert server.log.count("reg-event SUBSCRIBE failed") == 1 and "SIP status 403" in server.log


def test_a_push_names_the_scscf_that_does_not_resolve(lab):
    anyone = "[network_initiated]\nrequire_feature_tag = false\n"
    lab.start(
        "dnsmasq", "-k", "-C", "/dev/null", "-R", "-h", "-z", "-a", CORE, "-p", 5353, "--local=/test/", "-d"
    ).await_log("started")
    lab.serve(HTTP + anyone, sip=f'scscf = "sip:scscf.ims.test"\ndns_servers = ["{CORE}:5353"]')
    problem = curl("/v1/dialogues", PAY)
    assert (problem["status"], problem["code"]) == (502, "unreachable")
    assert "scscf.ims.test does not resolve" in problem["detail"]


def test_sip_and_m3ua_carry_their_code_points(lab):
    capture = lab.capture(ports="(port 5060 or port 5070 or port 2905)")
    ss7 = MAP.replace("[ss7]", "[ss7]\ndscp = 40")
    anyone = "[network_initiated]\nrequire_feature_tag = false\n"
    lab.serve_with_node(HTTP + anyone + MENU + ss7, sip=f'dscp = 24\nscscf = "sip:{CORE}:5070;transport=tcp"')
    for transport in ["udp", "tcp"]:
        assert_succeeds(lab.start(USSID, "dial", "*135#", "--server", f"{transport}://{SERVER}:5060"))
    with socket.create_server((CORE, 5070)) as core:
        core.settimeout(10)
        lab.start(USSID, "push", NUMBER, "Pay?", "--server", f"http://{SERVER}:8080")
        with core.accept()[0] as connection:
            assert connection.recv(6) == b"INVITE"
    capture.finish()
    for ours, code_point in [
        (f"ip.src == {SERVER} && udp.srcport == 5060", "24"),
        (f"ip.src == {SERVER} && tcp.srcport == 5060 && tcp.len > 0", "24"),
        (f"ip.dst == {CORE} && tcp.dstport == 5070 && tcp.len > 0", "24"),
        (f"ip.dst == {NODE} && tcp.dstport == 2905 && tcp.len > 0", "40"),
    ]:
        assert {row[0] for row in wireshark.fields(capture.path, ours, "ip.dsfield.dscp")} == {code_point}, ours
