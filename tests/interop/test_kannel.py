"""Tests ussid with an application behind Debian's Kannel."""

import subprocess

from lab import HTTP, NUMBER, SERVER, assert_succeeds, curl
from peers import sipp_android
from peers.applications import Smpp
from peers.kannel import Kannel
from peers.process import wait_until
from peers.scscf import SCSCF

MENU = "Your bank menu\n" + "\n".join(f"{n} Service number {n} of the bank" for n in range(1, 6)) + "\n0 Exit@£"
BANK = f"""[smpp]
listen = "{SERVER}:2775"
[backend.bank]
kind = "smpp"
system_id = "bank"
password = "secret"
push = true
"""


def serve_with_kannel(lab):
    (lab.folder / "ussid.toml").write_text(f'{Smpp.config}push = true\n[sip]\nlisten = "udp://{SERVER}:5060"\n')
    lab.serve_file(ready="SIP on udp")
    return Kannel(lab, SERVER)


def test_kannel_serves_a_menu_of_178_characters(lab):
    kannel = serve_with_kannel(lab)
    handset = lab.dial("*135#", "a@b")
    dial = kannel.next()
    assert (dial.sender, dial.code, dial.text, dial.op) == (NUMBER, "*135#", "*135#", 1)
    assert len(MENU) == 178
    dial.reply(2, MENU)
    answer = kannel.next()
    assert (answer.sender, answer.text, answer.op) == (NUMBER, "a@b", 18)
    answer.reply(17, "Done")
    assert (handset.wait(), handset.log) == (0, f"{MENU}\nDone\n")
    assert kannel.bearerbox.log.count("esm_class: 67 ") == 2, "the menu came in two parts, each with a header"


def test_kannel_pushes_a_prompt_in_parts(lab):
    kannel = serve_with_kannel(lab)
    handset = lab.handset("yes")
    kannel.push(NUMBER, 2, MENU)
    answer = kannel.next()
    assert (answer.sender, answer.code, answer.text, answer.op) == (NUMBER, "*135#", "yes", 18)
    answer.reply(17, "Paid")
    assert_succeeds(handset)
    assert f"{MENU}\nPaid\n" in handset.log


def test_kannel_answering_our_release_with_its_menu_rings_nobody(lab):
    kannel = serve_with_kannel(lab)
    handset = lab.handset()
    caller = lab.dial("*135#", stdin=subprocess.PIPE)
    kannel.next().reply(2, "Name?")
    caller.await_log("Name?").stop()
    release = kannel.next()
    assert release.op == 129
    release.reply(2, "Name again?")
    kannel.bearerbox.await_log("command_status: 69 ")
    kannel.push(NUMBER, 3, "Goodbye")
    handset.await_log("Goodbye")
    assert "Name again?" not in handset.log


def test_a_national_subscriber_behind_the_scscf_reaches_kannel_and_is_pushed_to(lab):
    national = "07700900124"
    international = "+447700900124"
    lab.serve(f'[[route]]\ncode = "*135#"\nbackend = "bank"\n{BANK}{HTTP}[numbering]\ncountry_code = "44"\n')
    lab.put_scscf_in_front()
    kannel = Kannel(lab, SERVER)

    for to in [national, international, international[1:]]:
        handset = lab.handset("yes", "--from", national)
        wait_until(lambda: curl(f"/v1/subscribers/{national}").get("reachable"), "the registration")
        kannel.push(to, 2, MENU)
        answer = kannel.next()
        assert (answer.sender, answer.text) == (international, "yes")
        answer.reply(17, "Paid")
        assert_succeeds(handset)
        assert f"{MENU}\nPaid\n" in handset.log

    steps = [("Your bank menu.*number 5 of the bank.0 Exit", "1"), ("Reference", ""), ("PIN", None)]
    handset = lab.sipp(sipp_android.scenario(lab.folder, national, steps), server=SCSCF)
    for text, op, reply in [("*135#", 1, MENU), ("1", 18, "Reference?"), ("", 18, "PIN?"), ("", 129, "")]:
        step = kannel.next()
        assert (step.sender, step.text, step.op) == (international, text, op)
        step.reply(2, reply)
    assert_succeeds(handset)


def test_digits_that_repeat_our_source_address_are_not_read_as_national(lab):
    numbering = '[numbering]\ncountry_code = "44"\nbare_digits = "national"\n'
    lab.serve(f'[[route]]\ncode = "*135#"\nbackend = "bank"\n{BANK}{numbering}')
    kannel = Kannel(lab, SERVER)
    handset = lab.dial("*135#")
    kannel.next().reply(2, "")
    kannel.push(NUMBER[1:], 17, "Done")
    assert (handset.wait(), handset.log) == (0, "Done\n")
    # In a push, the same digits do not echo our source address. They name a national subscriber who is not there.
    stranger = lab.handset()
    kannel.push(NUMBER[1:], 3, "Hello")
    kannel.bearerbox.await_log("command_status: 69 ")
    assert "Hello" not in stranger.log
