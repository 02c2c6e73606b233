"""A client of ussid's HTTP API, for tests that must play the network while a request is waiting."""

import contextlib
import http.client
import json
from concurrent.futures import ThreadPoolExecutor

from lab import NUMBER, SERVER

from .process import TIMEOUT, wait_until

BACKGROUND = ThreadPoolExecutor()


def fetch(path, method="GET", body=None):
    """Returns the body of a response as text. Unlike curl it starts no process, which is slow in the guest."""
    with contextlib.closing(http.client.HTTPConnection(SERVER, 8080, timeout=TIMEOUT)) as connection:
        connection.request(method, path, body)
        return connection.getresponse().read().decode()


def get(path):
    return json.loads(fetch(path))


def post(path, **fields):
    """Sends a request in the background, and returns the future of its decoded reply."""
    return BACKGROUND.submit(lambda: json.loads(fetch(path, "POST", json.dumps(fields))))


def push(text, kind="request", to=NUMBER, **fields):
    """Begins a dialogue, and returns the future of the reply."""
    return post("/v1/dialogues", to=to, kind=kind, text=text, **fields)


def follow(reply, text, kind="request", **fields):
    """Sends the next message in the dialogue of `reply`, and returns the future of the next reply."""
    return post(f"/v1/dialogues/{reply['id']}/messages", kind=kind, text=text, **fields)


def release(dialogue):
    assert fetch(f"/v1/dialogues/{dialogue['id']}", "DELETE") == ""


def pick(found, *names):
    """Returns the values of the named fields, with None for each that is missing."""
    return tuple(found.get(name) for name in names)


def records(count, *names):
    """Waits until there are `count` records, and returns the named fields of each, oldest first."""

    def listed():
        return get("/v1/records")["records"][::-1]

    wait_until(lambda: len(listed()) >= count, lambda: f"{count} records in {listed()}")
    return [pick(record, *names) for record in listed()]
