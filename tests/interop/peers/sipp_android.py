"""Writes a sipp scenario for an Android handset behind a P-CSCF that does not remove `Require: sec-agree`."""

from .sipp_handset import OK, receive, send

DIAL_STRING = "sip:*135%23;phone-context=home1.net@home1.net;user=dialstring"
COMMON = """Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From: <sip:{number}@home1.net>;tag=ue
Call-ID: [call_id]"""
USSD = """Content-Type: application/vnd.3gpp.ussd+xml
Content-Length: [len]

<?xml version="1.0" encoding="UTF-8"?>
<ussd-data><language>en</language>{string}</ussd-data>
"""
REGISTER = """REGISTER sip:home1.net SIP/2.0
{common}
To: <sip:{number}@home1.net>
CSeq: 1 REGISTER
Contact: <sip:ue@[local_ip]:[local_port]>;+g.3gpp.nw-init-ussi
Expires: 600000
Content-Length: 0
"""
INVITE = f"""INVITE {DIAL_STRING} SIP/2.0
{{common}}
To: <{DIAL_STRING}>
CSeq: 2 INVITE
Route: <sip:orig@[remote_ip]:[remote_port];lr>
Contact: <sip:ue@[local_ip]:[local_port]>
P-Asserted-Identity: <sip:{{number}}@home1.net>
Recv-Info: g.3gpp.ussd
{USSD.format(string="<ussd-string>*135#</ussd-string>")}"""
IN_DIALOG = f"""{{method}} [next_url] SIP/2.0
{{common}}
To: <{DIAL_STRING}>[$tag]
CSeq: {{cseq}} {{method}}
[routes]
Require: sec-agree
Proxy-Require: sec-agree
"""
ACCEPTED = """<recv response="100" optional="true"/>
<recv response="200" rrs="true"><action>
<ereg regexp=";tag=[^;]*$" search_in="hdr" header="To:" assign_to="tag"/>
</action></recv>
"""


def scenario(folder, number, steps):
    """Writes a scenario in which the handset registers, dials, follows `steps` and hangs up. Returns the file's path.

    Each step is a pattern that the prompt must match, and the answer to send. An answer of None sends nothing.
    """
    common = COMMON.format(number=number)

    def request(method, cseq, rest="Content-Length: 0\n"):
        return send(IN_DIALOG.format(method=method, common=common, cseq=cseq) + rest)

    script = send(REGISTER.format(common=common, number=number)) + '<recv response="200"/><pause milliseconds="500"/>\n'
    script += send(INVITE.format(common=common, number=number)) + ACCEPTED + request("ACK", 2)
    for cseq, (prompt, answer) in enumerate(steps, 3):
        script += receive("INFO", prompt) + send(OK)
        if answer is not None:
            string = f"<ussd-string>{answer}</ussd-string>" if answer else ""
            script += request("INFO", cseq, "Info-Package: g.3gpp.ussd\n" + USSD.format(string=string))
            script += '<recv response="200"/>\n'
    script += request("BYE", len(steps) + 3) + '<recv response="200"/>\n'
    path = folder / "android.xml"
    path.write_text(f'<?xml version="1.0"?>\n<scenario name="android">\n{script}</scenario>\n')
    return path
