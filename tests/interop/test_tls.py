"""Tests SIP over TLS against OpenSSL, through Python's ssl module."""

import signal
import socket
import ssl

import pytest

from lab import CORE, HTTP, MENU, NUMBER, SERVER, USSID, assert_succeeds
from peers.certificates import certify

OPTIONS = (
    f"OPTIONS sips:{SERVER} SIP/2.0\r\nVia: SIP/2.0/TLS {CORE};branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\n"
    "To: <sip:b@b>\r\nCall-ID: 1\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n"
)


@pytest.fixture
def serve(lab):
    """Makes the certificates, and returns a function that starts the server with a TLS listener."""
    for arguments in [["ca"], ["other"], ["ussid", SERVER, "ca"], ["core", CORE, "ca"], ["stranger", CORE, "other"]]:
        certify(lab.folder, *arguments)
    certify(lab.folder, "misnamed", "127.0.0.99", "ca")

    def start(more=""):
        (lab.folder / "ussid.toml").write_text(
            f'{MENU}{HTTP}[network_initiated]\nrequire_feature_tag = false\n[sip]\nlisten = ["tls://{SERVER}:5061"]\n'
            f'scscf = "sips:{CORE}"\n[sip.tls]\ncertificate = "ussid.crt"\nkey = "ussid.key"\nca = "ca.crt"\n{more}'
        )
        return lab.start(USSID, "serve", "--config", "ussid.toml").await_log("HTTP on")

    return start


def context(lab, purpose, name):
    """Returns an SSL context that trusts the test's authority, and presents the certificate `name` if one is given."""
    made = ssl.create_default_context(purpose, cafile=lab.folder / "ca.crt")
    if name:
        made.load_cert_chain(lab.folder / f"{name}.crt", lab.folder / f"{name}.key")
    return made


@pytest.mark.parametrize(
    ("is_required", "name", "is_served"),
    [(False, None, True), (True, "core", True), (True, None, False), (True, "stranger", False)],
)
def test_client_certificates(lab, serve, is_required, name, is_served):
    serve(f"require_client_certificate = {str(is_required).lower()}")
    plain = socket.create_connection((SERVER, 5061), 5)
    try:
        with context(lab, ssl.Purpose.SERVER_AUTH, name).wrap_socket(plain, server_hostname=SERVER) as secured:
            secured.sendall(OPTIONS.encode())
            response = secured.recv(4096)
    except (ssl.SSLError, ConnectionError):
        response = b""
    assert response.startswith(b"SIP/2.0 200") == is_served


@pytest.mark.parametrize("name", ["core", "stranger", "misnamed"])
def test_a_push_goes_only_to_a_peer_with_the_right_certificate(lab, serve, name):
    server = serve()
    with socket.create_server((CORE, 5061)) as listener:
        listener.settimeout(10)
        push = lab.start(USSID, "push", NUMBER, "Hi", "--server", f"http://{SERVER}:8080")
        core = context(lab, ssl.Purpose.CLIENT_AUTH, name)
        core.verify_mode = ssl.CERT_REQUIRED
        if name != "core":
            with pytest.raises(ssl.SSLError):
                core.wrap_socket(listener.accept()[0], server_side=True)
            server.await_log("the TLS handshake failed")
            assert push.wait() == 1
            return
        with core.wrap_socket(listener.accept()[0], server_side=True) as secured:
            invite = secured.recv(4096).decode()
    assert f"Via: SIP/2.0/TLS {SERVER}:5061" in invite and f"<sip:{SERVER}:5061;transport=tls>" in invite


def test_a_whole_dialogue(lab, serve):
    serve()
    lab.line = ["--server", f"tls://{SERVER}", "--ca", "ca.crt"]
    handset = lab.dial("*135#")
    assert_succeeds(handset)
    assert "175.50" in handset.log


def test_a_reload_takes_a_new_certificate(lab, serve):
    server = serve()
    certify(lab.folder, "ussid", SERVER, "other")
    server.popen.send_signal(signal.SIGHUP)
    server.await_log("is reloaded")
    lab.line = ["--server", f"tls://{SERVER}", "--ca", "other.crt"]
    assert_succeeds(lab.dial("*135#"))
