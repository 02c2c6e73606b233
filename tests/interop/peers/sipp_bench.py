"""Runs sipp through annex A.1 or A.2 of TS 24.390 at a fixed rate, with the messages as an S-CSCF forwards them."""

from peers.sipp_handset import OK, send

DIALLED = "sip:{code}%23;phone-context=home1.net@home1.net;user=dialstring"
USER = "<sip:+15550100[call_number]@home1.net>"
COMMON = f"""Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch]
Via: SIP/2.0/UDP 127.0.0.52;branch=z9hG4bKp[call_number]
Via: SIP/2.0/UDP 127.0.0.53;branch=z9hG4bKu[call_number]
Max-Forwards: 68
From: {USER};tag=[pid]t[call_number]
Call-ID: [call_id]
To: <{DIALLED}>"""
XML = """<?xml version="1.0" encoding="UTF-8"?>
<ussd-data><language>en</language><ussd-string>{}</ussd-string></ussd-data>
"""
INVITE = f"""INVITE {DIALLED} SIP/2.0
{COMMON}
CSeq: 127 INVITE
Route: <sip:[remote_ip]:[remote_port];lr>, <sip:iscmark@[local_ip];lr;s=1;h=0;d=0>
Record-Route: <sip:mo@[local_ip]:[local_port];lr>
Record-Route: <sip:pcscf@127.0.0.52:5060;lr>
Contact: <sip:ue@[local_ip]:[local_port]>;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel"
P-Asserted-Identity: {USER}
P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01
P-Charging-Vector: icid-value=ic[call_number];orig-ioi=home1.net
Allow: INVITE, ACK, CANCEL, BYE, INFO
Accept: application/sdp, application/vnd.3gpp.ussd+xml, multipart/mixed
Recv-Info: g.3gpp.ussd
Content-Type: multipart/mixed;boundary=outer
Content-Length: [len]

--outer
Content-Type: application/sdp

v=0
o=- 2987933615 2987933615 IN IP4 127.0.0.53
s=-
c=IN IP4 127.0.0.53
t=0 0
m=audio 0 RTP/AVP 97
a=rtpmap:97 AMR/8000

--outer
Content-Type: application/vnd.3gpp.ussd+xml

{XML.format("{code}#")}--outer--
"""
ACK = f"""ACK sip:[remote_ip]:[remote_port] SIP/2.0
{COMMON}[peer_tag_param]
CSeq: 127 ACK
Content-Length: 0

"""
INFO = f"""INFO sip:[remote_ip]:[remote_port] SIP/2.0
{COMMON}[peer_tag_param]
CSeq: 128 INFO
Info-Package: g.3gpp.ussd
Content-Disposition: Info-Package
Content-Type: application/vnd.3gpp.ussd+xml
Content-Length: [len]

{XML.format("zAyExl973")}"""


def resent(message):
    """Returns a scenario step that sends `message`, and retransmits it until a response arrives."""
    return send(message).replace("<send>", '<send retrans="500">')


def expect(what, pattern):
    """Returns a scenario step that receives the message `what`, and checks that it matches `pattern`."""
    check = f'<ereg regexp="{pattern}" search_in="msg" check_it="true" assign_to="seen"/>'
    return f"<recv {what}><action>{check}</action></recv>\n"


def scenario(folder, flow):
    """Writes the scenario for `flow`, and returns the file's path.

    In A.1 the handset dials *135# and gets the final text at once. In A.2 it dials *136# and is prompted first.
    """
    steps = [resent(INVITE), expect('response="200"', "Recv-Info: g.3gpp.ussd"), send(ACK)]
    if flow == "A.2":
        steps += [expect('request="INFO"', "Enter password"), send(OK), resent(INFO), '<recv response="200"/>\n']
    steps += [expect('request="BYE"', ", zAyExl973 accepted" if flow == "A.2" else ", .135# says"), send(OK)]
    path = folder / f"{flow}.xml"
    text = "".join(steps).replace("{code}", "*136" if flow == "A.2" else "*135")
    path.write_text(f'<?xml version="1.0"?>\n<scenario name="{flow}">\n{text}</scenario>\n')
    return path


def start(lab, flow, rate, calls):
    """Starts sipp on `calls` dialogues, at `rate` a second. Returns the process, which `load.finish` can wait for."""
    statistics = lab.folder / f"load-{lab.started}.csv"
    pace = [
        "-r",
        rate,
        "-l",
        20_000,
        "-buff_size",
        4 << 20,
        "-recv_timeout",
        "5s",
        "-timeout",
        f"{calls // rate + 15}s",
    ]
    sipp = lab.sipp(scenario(lab.folder, flow), calls=calls, more=[*pace, "-trace_stat", "-stf", statistics])
    sipp.statistics = statistics
    return sipp
