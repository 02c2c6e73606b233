"""An SMPP application (ESME) that is built on smpplib."""

import struct

import smpplib.client
import smpplib.smpp
from smpplib.command import DataSM, DeliverSM, Param

from .process import TIMEOUT

DeliverSM.params["ussd_service_op"] = Param(type=int, size=1)
DataSM.params["ussd_service_op"] = Param(type=int, size=1)
DataSM.params_order += ("ussd_service_op",)


class Esme:
    """An SMPP client that connects to port 2775 of `host` and binds."""

    def __init__(self, host, system_id="bank", password="secret", kind="transceiver", **options):
        self.client = smpplib.client.Client(host, 2775, timeout=TIMEOUT, allow_unknown_opt_params=False, **options)
        self.client.connect()
        self.deliveries = []
        try:
            getattr(self.client, f"bind_{kind}")(system_id=system_id, password=password)
        except Exception:
            self.close()
            raise

    def _read(self, status=0):
        """Reads one PDU. Responds to a deliver_sm or an enquire_link with `status`, unless `status` is None."""
        pdu = self.client.read_pdu()
        if pdu.command in ("deliver_sm", "enquire_link") and status is not None:
            response = smpplib.smpp.make_pdu(f"{pdu.command}_resp", client=self.client, status=status)
            response.sequence = pdu.sequence
            self.client.send_pdu(response)
        if pdu.command == "deliver_sm":
            self.deliveries.append(pdu)
        return pdu

    def receive(self, status=0):
        """Returns the next deliver_sm. Each one read here gets a response with `status`, or none if that is None."""
        while not self.deliveries:
            self._read(status)
        return self.deliveries.pop(0)

    def submit(self, number, op, text=b"", **fields):
        """Sends a submit_sm with the ussd_service_op `op`, and returns the status of the response."""
        fields = {"service_type": "USSD", "short_message": text, "ussd_service_op": op, **fields}
        self.client.send_message(destination_addr=number.lstrip("+"), **fields)
        return self._status_of("submit_sm_resp")

    def submit_data(self, number, op, text, **fields):
        """Sends a data_sm, and returns the status of the response."""
        pdu = smpplib.smpp.make_pdu("data_sm", client=self.client)
        fields = {"destination_addr": number.lstrip("+"), "message_payload": text, "ussd_service_op": op, **fields}
        # smpplib's DataSM ignores the fields that are passed to its constructor, so they are set here.
        vars(pdu).update(fields)
        self.client.send_pdu(pdu)
        return self._status_of("data_sm_resp")

    def submit_with_tail(self, number, text, tail):
        """Sends a submit_sm with the octets `tail` in place of its TLVs, and returns the status of the response."""
        pdu = smpplib.smpp.make_pdu(
            "submit_sm", client=self.client, destination_addr=number.lstrip("+"), short_message=text
        )
        frame = pdu.generate()[4:] + tail
        self.client._socket.sendall(struct.pack(">I", len(frame) + 4) + frame)
        return self._status_of("submit_sm_resp")

    def _status_of(self, response):
        """Reads PDUs until the command named `response` arrives, and returns that PDU's status."""
        while (pdu := self._read()).command != response:
            pass
        return pdu.status

    def close(self):
        self.client.state = smpplib.consts.SMPP_CLIENT_STATE_OPEN
        self.client.disconnect()
