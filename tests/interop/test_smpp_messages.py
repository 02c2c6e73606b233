"""Tests the forms in which SMPP applications send a text, and how ussid handles a text that it cannot show."""

import subprocess

import pytest
from smpplib.gsm import make_parts

from lab import NUMBER, SERVER, USSID, assert_succeeds
from peers.applications import Smpp, serve
from peers.esme import Esme
from peers.process import wait_until

UDHI = 0x40
SUBMIT_FAILED = 0x45
LONG = "Баланс 175.50. " * 11 + "Да?"


def with_8_bit_reference(text):
    """Splits `text` into the fields of several submit_sm, whose user data headers have an 8-bit reference."""
    parts, coding, esm_class = make_parts(text)
    return [{"text": part, "data_coding": coding, "esm_class": esm_class} for part in parts]


def cut_within_characters(text):
    """Encodes `text` as UCS2, and returns three numbered parts that are cut in the middle of characters."""
    octets = text.encode("utf-16-be")
    return enumerate([octets[:101], octets[101:203], octets[203:]], 1)


def with_16_bit_reference(text):
    """Splits `text` into the fields of three submit_sm, whose user data headers have a 16-bit reference."""
    return [
        {"text": bytes([6, 8, 4, 1, 2, 3, number]) + octets, "data_coding": 8, "esm_class": UDHI}
        for number, octets in cut_within_characters(text)
    ]


def with_sar(text):
    """Splits `text` into the fields of three submit_sm, which are linked by the sar_* TLVs."""
    return [
        {"text": octets, "data_coding": 8, "sar_msg_ref_num": 7, "sar_total_segments": 3, "sar_segment_seqnum": number}
        for number, octets in cut_within_characters(text)
    ]


def dial(lab, more="", *inputs, **options):
    """Starts the server with an SMPP application and dials *135#. Returns the SMPP client and the handset."""
    esme = serve(lab, Smpp, more).peer
    handset = lab.dial("*135#", *inputs, **options)
    esme.receive()
    return esme, handset


def assert_failed(lab, handset, detail):
    """Asserts that the dialogue was recorded as "backend-failed", with `detail` in the record's detail.

    This shows that ussid did not wait for the back-end timer, which would give another outcome.
    """
    handset.wait()
    (record,) = wait_until(lab.records, "the record")
    assert record["outcome"] == "backend-failed" and detail in record["detail"]


@pytest.mark.parametrize("split", [with_8_bit_reference, with_16_bit_reference, with_sar])
def test_smpp_parts_are_joined_in_a_reply_and_in_a_push(lab, split):
    def submit(op):
        parts = split(LONG)
        assert [esme.submit(NUMBER, op, **parts[index]) for index in (2, 0, 2, 1)] == [0] * 4

    esme, handset = dial(lab, "push = true", "1", "2")
    for answer in (b"1", b"2"):
        submit(2)
        assert esme.receive().short_message == answer
    submit(17)
    assert (handset.wait(), handset.log) == (0, f"{LONG}\n" * 3)

    handset = lab.handset("yes")
    submit(2)
    assert esme.receive().short_message == b"yes"
    esme.submit(NUMBER, 129)
    assert_succeeds(handset)
    assert handset.log.count(LONG) == 1


def test_smpp_parts_of_a_refused_push_may_be_sent_again(lab):
    esme = serve(lab, Smpp, "push = true").peer
    parts = with_sar(LONG)
    assert [esme.submit(NUMBER, 3, **part) for part in parts] == [0, 0, SUBMIT_FAILED]
    handset = lab.handset()
    assert [esme.submit(NUMBER, 3, **part) for part in parts] == [0, 0, 0]
    handset.await_log(LONG)


def test_smpp_tlvs_may_be_in_one_part_only(lab):
    esme, handset = dial(lab)
    for op, part in zip((17, None, None), with_sar(LONG), strict=True):
        assert esme.submit(NUMBER, op, **part) == 0
    assert (handset.wait(), handset.log) == (0, f"{LONG}\n")


def test_smpp_parts_that_never_complete_end_the_dialogue_unseen(lab):
    esme, handset = dial(lab)
    assert esme.submit(NUMBER, 2, **with_sar(LONG)[0]) == 0
    assert_failed(lab, handset, "parts")
    assert "Баланс" not in handset.log and esme.receive().ussd_service_op == 129


def test_a_stray_smpp_part_does_not_end_a_dialogue_that_has_gone_on(lab):
    app = serve(lab, Smpp)
    handset = lab.dial("*135#", "1")
    app.heard()
    app.peer.submit(NUMBER, 2, **with_sar(LONG)[0])
    app.prompt("Sure?")
    app.heard()
    app.server.await_log("some of its parts did not come")
    app.final("Done")
    assert (handset.wait(), handset.log) == (0, "Sure?\nDone\n")


def test_smpp_data_codings_as_python_encodes_them(lab):
    texts = [
        (1, "ascii", "a@b_$"),
        (3, "latin-1", "café"),
        (5, "shift_jis", "1 残高"),
        (5, "euc_jp", "1 残高"),
        (6, "iso8859-5", "Баланс"),
        (7, "iso8859-8", "יתרה"),
        (8, "utf-16-be", "Баланс"),
        (10, "iso2022_jp", "1 残高"),
        (13, "euc_jp", "丂 残高"),
        (14, "euc_kr", "1 잔액"),
        (0xE0, "utf-16-be", "Баланс"),
    ]
    esme, handset = dial(lab, "", *["1"] * len(texts))
    for coding, codec, text in texts:
        assert esme.submit(NUMBER, 2, f"{text}\0".encode(codec), data_coding=coding) == 0
        esme.receive()
    esme.submit(NUMBER, 17, b"\x06\x05\x04\0\1\0\1me\0", data_coding=0xF1, esm_class=UDHI)
    assert (handset.wait(), handset.log.splitlines()) == (0, [text for *_, text in texts] + ["me@"])


@pytest.mark.parametrize(("alphabet", "text"), [("ascii", "a@b_$"), ("utf8", "a@é€ж")])
def test_smpp_alphabets_that_use_data_coding_0(lab, alphabet, text):
    esme, handset = dial(lab, f'alphabet = "{alphabet}"', text)
    esme.submit(NUMBER, 2, text.encode() + b"\0")
    answer = esme.receive()
    assert (answer.data_coding, answer.short_message) == (0, text.encode())
    esme.submit(NUMBER, 17, b"Done")
    assert (handset.wait(), handset.log) == (0, f"{text}\nDone\n")


def submit_on_a_receiver(_):
    """Sends a submit_sm on a new receiver bind, and returns the status of the response."""
    receiver = Esme(SERVER, kind="receiver")
    status = receiver.submit_with_tail(NUMBER, b"Paid", b"\x05\x01\0\1\x11")
    receiver.close()
    return status


REFUSALS = {
    "binary": (lambda esme: esme.submit(NUMBER, 17, b"Paid", data_coding=4), SUBMIT_FAILED, "data_coding"),
    "data_sm": (lambda esme: esme.submit_data(NUMBER, 17, b"Pay", data_coding=8), SUBMIT_FAILED, "data_coding"),
    "header": (lambda esme: esme.submit(NUMBER, 17, b"Paid", esm_class=UDHI), 0x43, "header"),
    "unknown-op": (lambda esme: esme.submit(NUMBER, 32, b"Paid"), 0xC4, "ussd_service_op 32"),
    "no-op": (lambda esme: esme.submit(NUMBER, None, b"Paid"), 0xC3, "neither"),
    "tlv-length": (lambda esme: esme.submit_with_tail(NUMBER, b"Paid", b"\x05\x01\0\2\1\2"), 0xC2, "0x0501"),
    "tlv-cut": (lambda esme: esme.submit_with_tail(NUMBER, b"Paid", b"\x05\x01\0\2\x11"), 0xC0, "within a TLV"),
    "receiver": (submit_on_a_receiver, 4, "only receives"),
}


@pytest.mark.parametrize(("send", "status", "detail"), REFUSALS.values(), ids=REFUSALS)
def test_what_smpp_cannot_show_is_refused_and_ends_the_dialogue(lab, send, status, detail):
    esme, handset = dial(lab)
    assert send(esme) == status
    assert_failed(lab, handset, detail)
    assert esme.receive().ussd_service_op == 129


def test_smpp_takes_data_sm_a_wide_tlv_and_end_ops(lab):
    esme, handset = dial(lab, "end_ops = [32]", "1", "2")
    assert esme.submit_data(NUMBER, 2, b"One?") == 0
    esme.receive()
    assert esme.submit_with_tail(NUMBER, b"Two?", b"\x05\x01\0\4\0\0\0\2") == 0
    esme.receive()
    assert esme.submit(NUMBER, 32, b"Done") == 0
    assert (handset.wait(), handset.log) == (0, "One?\nTwo?\nDone\n")


def test_smpp_end_ops_cannot_hold_the_prompt(lab):
    (lab.folder / "ussid.toml").write_text(f"{Smpp.config}end_ops = [32, 2]\n")
    check = lab.start(USSID, "check", "-c", "ussid.toml")
    assert check.wait() != 0 and "2 is the prompt" in check.log


@pytest.mark.parametrize(("setting", "second_octets"), [("counting", [0, 2, 5]), ("constant", [0, 0, 0])])
def test_smpp_session_info_counts_or_stays_constant(lab, setting, second_octets):
    esme = serve(lab, Smpp, f'session_info = "{setting}"').peer
    lab.dial("*135#", "1")
    infos = [esme.receive().its_session_info]
    for _ in range(2):
        assert esme.submit(NUMBER, 2, b"More?", its_session_info=infos[0]) == 0
        infos.append(esme.receive().its_session_info)
    assert infos == [infos[0] & 0xFF00 | octet for octet in second_octets]


def test_a_constant_smpp_session_info_is_echoed_whole_in_a_push(lab):
    esme = serve(lab, Smpp, 'push = true\nsession_info = "constant"').peer
    lab.handset("1", "2")
    for answer in (b"1", b"2"):
        assert esme.submit(NUMBER, 2, b"More?", its_session_info=0x1235) == 0
        delivery = esme.receive()
        assert (delivery.short_message, delivery.its_session_info) == (answer, 0x1235)


def test_an_smpp_prompt_that_answers_our_release_rings_nobody(lab):
    app = serve(lab, Smpp, "push = true")
    handset = lab.handset("yes")
    caller = lab.dial("*135#", stdin=subprocess.PIPE)
    app.heard()
    app.peer.submit(NUMBER, 2, b"Name?")
    caller.await_log("Name?").stop()
    app.await_release()
    assert app.peer.submit(NUMBER, 2, b"Name again?") == SUBMIT_FAILED
    assert app.peer.submit(NUMBER, 2, b"Pay?") == 0
    assert app.heard() == "yes" and "Name again?" not in handset.log
