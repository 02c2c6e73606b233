"""Generates load with sipp, which acts as many subscribers. Each subscriber dials, pauses, and answers 1."""

import csv
import re
from pathlib import Path

A2 = Path(__file__).parents[1] / "sipp" / "a2.xml"
ANSWER = '  <send retrans="500"><![CDATA[\n      INFO'


def start(lab, server, local, rate, calls, think_ms):
    """Starts sipp on `calls` dialogues, at `rate` a second, and returns the process. The scenario adapts a2.xml."""
    text = re.sub(r" *(Record-Route|P-Served-User): .*\n| *<ereg regexp=\"ussd-string.*\n", "", A2.read_text())
    text = re.sub(r"<action>\s*</action>", "", text).replace("zAyExl973", "1")
    text = re.sub("P-Asserted-Identity: .*", "P-Asserted-Identity: <tel:+15551[call_number]0[pid]>", text)
    text = text.replace("user1_public1@home1.net;gr=1", "ue@[local_ip]:[local_port]")
    text = re.sub(r"( *)(CSeq: 12. (ACK|INFO))", r"\1[routes]\n\1\2", text)
    text = text.replace(ANSWER, f'  <pause milliseconds="{think_ms}"/>\n{ANSWER}').replace("0[pid]", "000")
    text = text.replace('<recv response="200" rrs', '<recv response="100" optional="true"/><recv response="200" rrs')
    path = lab.folder / f"load-{lab.started}.xml"
    path.write_text(text)
    pace = ["-r", rate, "-l", 100_000, "-recv_timeout", "8s", "-timeout", f"{calls // rate + 60}s"]
    sipp = lab.sipp(path, server=server, local=local, calls=calls, more=[*pace, "-trace_stat", "-stf", f"{path}.csv"])
    sipp.statistics = Path(f"{path}.csv")
    return sipp


def finish(sipp):
    """Waits for sipp to exit, and returns the number of dialogues that completed and the number that failed."""
    sipp.wait(180)
    *_, last = csv.DictReader(sipp.statistics.open(), delimiter=";")
    return int(last["SuccessfulCall(C)"]), int(last["FailedCall(C)"])
