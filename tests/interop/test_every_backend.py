"""Tests that every kind of back end that has an external peer behaves in the same way."""

import subprocess

import pytest

from lab import assert_succeeds
from peers import applications
from peers.hlr import IMSI
from peers.process import wait_until

TYPED = "<a&b>=\"1\" 'x' 5%+é"


@pytest.fixture(params=applications.ALL, ids=lambda kind: kind.__name__)
def app(lab, request):
    """Starts the server with each kind of application in turn, and returns the application."""
    return applications.serve(lab, request.param, '[timers]\nbackend = "2s"\n[texts]\nbackend_failed = "Try later"')


def dial(lab, app, *inputs, **options):
    """Dials *135#, checks that the application receives the dial string, and returns the handset's process."""
    handset = lab.dial("--imsi", IMSI, "*135#", *inputs, **options)
    assert app.heard() == "*135#"
    return handset


def assert_works(lab, app):
    """Asserts that a new dialogue reaches the application and completes."""
    handset = dial(lab, app)
    app.final("Done")
    assert_succeeds(handset)
    assert handset.log == "Done\n"


def assert_recorded(lab, *outcomes):
    """Waits for the records, and asserts that they have the given outcomes, oldest first."""
    wait_until(lambda: len(lab.records()) == len(outcomes), "the records")
    assert [(record["backend"], record["outcome"]) for record in lab.records()[::-1]] == [("core", o) for o in outcomes]


def test_prompt_and_final_text(lab, app):
    handset = dial(lab, app, TYPED)
    app.prompt("Name?\n<1> & 2")
    assert app.heard() == TYPED
    app.final("Paid €5")
    assert_succeeds(handset)
    assert handset.log == "Name?\n<1> & 2\nPaid €5\n"
    assert_recorded(lab, "completed")
    assert "a&b" not in app.server.log


def test_timeout_and_a_late_reply(lab, app):
    handset = dial(lab, app)
    assert (handset.wait(), handset.log) == (0, "Try later\n")
    app.final("Late")
    assert_works(lab, app)
    assert_recorded(lab, "backend-timeout", "completed")


def test_hang_up(lab, app):
    handset = dial(lab, app)
    app.prompt("Name?")
    assert_succeeds(handset)
    app.await_release()
    assert_recorded(lab, "released")


def test_garbage(lab, app):
    handset = dial(lab, app)
    app.garbage()
    assert (handset.wait(), handset.log) == (0, "Try later\n")
    assert_recorded(lab, "backend-failed")
    assert lab.records()[0]["detail"] in app.server.log


def test_restart(lab, app):
    handset = dial(lab, app, stdin=subprocess.PIPE)
    app.prompt("Name?")
    handset.await_log("Name?")
    app.stop()
    handset.popen.communicate(b"Bob\n", 10)
    assert handset.log == "Name?\nTry later\n"
    app.start()
    app.attach()
    if app.ready:
        app.server.await_log(app.ready, 2)
    assert_works(lab, app)
