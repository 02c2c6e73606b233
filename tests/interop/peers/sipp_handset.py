"""Writes a sipp scenario for a handset that accepts a network-initiated dialogue."""

ECHO = "[last_Via:]\n[last_From:]\n[last_To:]{tag}\n[last_Call-ID:]\n[last_CSeq:]"
OK = f"SIP/2.0 200 OK\n{ECHO.format(tag='')}\nContent-Length: 0\n"
ANSWER = f"""SIP/2.0 200 OK
{ECHO.format(tag=";tag=ue")}
Contact: <sip:ue@[local_ip]:[local_port]>
Recv-Info: g.3gpp.ussd
Content-Type: application/sdp
Content-Length: [len]

v=0
o=- 1 1 IN IP4 [local_ip]
s=-
c=IN IP4 [local_ip]
t=0 0
m=audio 0 RTP/AVP 97
"""
INFO = """INFO [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
Max-Forwards: 70
From:[$own];tag=ue
To:[$peer]
Call-ID: [call_id]
CSeq: {cseq} INFO
Info-Package: g.3gpp.ussd
Content-Disposition: Info-Package
Content-Type: application/vnd.3gpp.ussd+xml
Content-Length: [len]

<?xml version="1.0" encoding="UTF-8"?>
<ussd-data>{string}<anyExt><UnstructuredSS-{marker}/></anyExt></ussd-data>
"""
PARTIES = """<ereg regexp=".*" search_in="hdr" header="To:" assign_to="own"/>
<ereg regexp=".*" search_in="hdr" header="From:" assign_to="peer"/>"""


def send(message):
    """Returns a scenario step that sends `message`."""
    return f"<send><![CDATA[\n{message}]]></send>\n"


def receive(method, *patterns, more=""):
    """Returns a scenario step that receives a request and checks it against each pattern. `more` adds sipp actions."""
    checks = "".join(f'<ereg regexp="{text}" search_in="msg" check_it="true" assign_to="seen"/>\n' for text in patterns)
    return f'<recv request="{method}" rrs="{str(method == "INVITE").lower()}"><action>{checks}{more}</action></recv>\n'


def scenario(folder, steps):
    """Writes a scenario in which the handset follows `steps`, and returns the file's path.

    Each step is the text of a screen and the answer to send. The answer is None if the screen is a notification.
    """
    script = ""
    for cseq, (text, answer) in enumerate(steps, 1):
        marker = "Notify" if answer is None else "Request"
        expected = [f"ussd-string.{text}", f"anyExt..UnstructuredSS-{marker}"]
        if cseq == 1:
            headers = ["Recv-Info: g.3gpp.ussd", "Accept-Contact: .*g.3gpp.nw-init-ussi", "m=audio 0 "]
            script += receive("INVITE", *headers, *expected, more=PARTIES) + send(ANSWER) + '<recv request="ACK"/>\n'
        else:
            script += receive("INFO", "Info-Package: g.3gpp.ussd", *expected) + send(OK)
        string = "" if answer is None else f"<ussd-string>{answer}</ussd-string>"
        script += send(INFO.format(cseq=cseq, string=string, marker=marker)) + '<recv response="200"/>\n'
    path = folder / "handset.xml"
    path.write_text(
        f'<?xml version="1.0"?>\n<scenario name="handset">\n{script}<recv request="BYE"/>\n{send(OK)}</scenario>\n'
    )
    return path
