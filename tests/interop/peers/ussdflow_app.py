"""An application for Africa's Talking that is built on the ussdflow framework. It has no code specific to ussid."""

import json
from pathlib import Path

from flask import Flask, request
from ussdflow import CacheManager, IngressData, USSDService
from ussdflow.utils import ActionRegistry

app = Flask(__name__)
actions = ActionRegistry()


@actions.handler
def balance(_session, _database):
    return {"amount": "12.00"}


def level(number, text, **option):
    """Builds a ussdflow menu that has a single option."""
    option = {"id": 1, "response": None, "next_menu_level": None, "action": None, **option}
    menu = {"id": number, "menu_level": number, "text": text, "max_selections": 1, "con_end": True}
    return {**menu, "menu_options": [option]}


MENUS = {
    1: level(1, "Welcome\n1 Account", type="level", next_menu_level=2),
    2: level(2, "Account\n1 Balance", type="response", response="Your balance is ${amount}", action="balance"),
}
Path("menus.json").write_text(json.dumps(MENUS))
service = USSDService("menus.json", CacheManager(cache_type="file"), actions)


@app.post("/ussd")
def ussd():
    form = request.form
    names = {"session_id": "sessionId", "service_code": "serviceCode", "phone_number": "phoneNumber"}
    fields = {name: form[key] for name, key in {**names, "network_code": "networkCode", "text": "text"}.items()}
    return service.ingress(IngressData(**fields))
