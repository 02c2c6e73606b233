"""Serves the demonstration menu for Nalo that the nunyakata library holds."""

from flask import Flask, request
from nunyakata import NaloSolutions

app = Flask(__name__)
nalo = NaloSolutions()


@app.post("/ussd")
def ussd():
    return nalo.handle_ussd_request(request.json)
