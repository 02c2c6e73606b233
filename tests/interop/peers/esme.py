"""An SMPP application on smpplib."""

import smpplib.client
import smpplib.smpp
from smpplib.command import DeliverSM, Param

from .process import PATIENCE

DeliverSM.params["ussd_service_op"] = Param(type=int, size=1)


class Esme:
    def __init__(self, host, system_id="bank", password="secret", kind="transceiver", **options):
        self.client = smpplib.client.Client(host, 2775, timeout=PATIENCE, allow_unknown_opt_params=False, **options)
        self.client.connect()
        self.deliveries = []
        try:
            getattr(self.client, f"bind_{kind}")(system_id=system_id, password=password)
        except Exception:
            self.close()
            raise

    def _read(self, status=0):
        pdu = self.client.read_pdu()
        if pdu.command in ("deliver_sm", "enquire_link") and status is not None:
            response = smpplib.smpp.make_pdu(f"{pdu.command}_resp", client=self.client, status=status)
            response.sequence = pdu.sequence
            self.client.send_pdu(response)
        if pdu.command == "deliver_sm":
            self.deliveries.append(pdu)
        return pdu

    def receive(self, status=0):
        """The next deliver_sm. With a status of None it gets no response."""
        while not self.deliveries:
            self._read(status)
        return self.deliveries.pop(0)

    def submit(self, number, op, text=b"", **fields):
        """Returns the status of the response."""
        fields = {"service_type": "USSD", "short_message": text, "ussd_service_op": op, **fields}
        self.client.send_message(destination_addr=number.lstrip("+"), **fields)
        while (pdu := self._read()).command != "submit_sm_resp":
            pass
        return pdu.status

    def close(self):
        self.client.state = smpplib.consts.SMPP_CLIENT_STATE_OPEN
        self.client.disconnect()
