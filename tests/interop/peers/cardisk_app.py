"""An application for TruRoute that is built on the cardisk framework. It has no code specific to ussid."""

from cardisk import Cardisk, ussd

service = Cardisk()
app = service.app


@service.route("/")
def home():
    ussd.screen("Amount?")
    ussd.next("/lend")


@service.route("/lend")
def lend():
    ussd.screen(f"Lent {ussd.input} to {ussd.msisdn}")
    ussd.end()
