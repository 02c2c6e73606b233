"""Plants one fault at a time in a copy of the source, and checks that the simulation detects and names the fault."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).parents[1]
# Each fault has a description, a file, the correct text, the faulty text that replaces it, and a pattern that the
# simulation's failure must match.
FAULTS = [
    (
        "no BYE after the user timer",
        "bridge/ending.rs",
        "self.networks.release(now, subscriber_leg, release);",
        "let release = if cause == Cause::UserTimeout { Release::Silent } else { release };"
        "self.networks.release(now, subscriber_leg, release);",
        "the SIP dialog",
    ),
    (
        "no TCAP abort when the subscriber leaves",
        "backend/map/legs.rs",
        "(id, _) => id.and_then(|id| cx.provider.abort(cx.now, id)),",
        "_ => None,",
        "the TCAP dialogues",
    ),
    (
        "an application is not told of a superseded dialogue",
        "backend/backends.rs",
        "Leg::Task(handle) => handle.release(end),",
        'Leg::Task(_) if end.outcome.name() == "superseded" => {} Leg::Task(handle) => handle.release(end),',
        "an application's leg was never ended",
    ),
    (
        "no record when the ACK never comes",
        "bridge/ending.rs",
        "self.records.push_back(record);",
        "let has_expired = matches!(cause, Cause::LegFailed(crate::access::LegFailure::Expired(_)));"
        "self.records.extend((!has_expired).then_some(record));",
        "not one record each|another outcome",
    ),
    (
        "a repeated INVITE is served again",
        "sip/transaction/server.rs",
        "match self.transactions.get(&request.transaction_id) {",
        'match self.transactions.get(&request.transaction_id).filter(|_| request.method() != "INVITE") {',
        "not one record each",
    ),
    (
        "a finished dialogue stays in an index",
        "bridge/ending.rs",
        "self.by_record_id.remove(&dialogue.record.id);",
        "if cause != Cause::BackendTimeout { self.by_record_id.remove(&dialogue.record.id); }",
        "state is left",
    ),
    (
        "the secret in our tag is not checked",
        "sip/agent/user_agent.rs",
        ".filter(|session| session.secret == tag.secret)?;",
        "?;",
        "someone else's text",
    ),
    (
        "any transaction may continue a TCAP dialogue",
        "ss7/provider/inbound.rs",
        "dialogue.remote.as_ref() == Some(remote)",
        "true",
        "someone else's text|the TCAP dialogues",
    ),
    (
        "a node's own link leads to every node",
        "ss7/m3ua/routes.rs",
        "(_, Reach::Unlinked) if self.own_link.is_some() => None,",
        "",
        "not meant for",
    ),
    (
        "all of a subscriber's UDCP conversations have one port",
        "backend/udcp/leg/mod.rs",
        "self.ports.source = source_port;",
        "self.ports.source = self.ports.source.min(source_port);",
        "someone else's text|a late reply",
    ),
    (
        "a push falls back after 408",
        "ussi/leg.rs",
        "Status::Sip(408 | 487 |",
        "Status::Sip(487 |",
        "displayed twice|the wrong network is recorded",
    ),
    (
        "a push falls back after its INVITE has met with silence",
        "ussi/ims.rs",
        "invite.is_some_and(|invite| !invite.may_have_arrived) &&",
        "matches!(failure, PushFailure::NoResponse(_)) || invite.is_some_and(|sent| !sent.may_have_arrived) &&",
        "displayed twice|the wrong network is recorded",
    ),
    (
        "a push falls back although the handset has rung",
        "sip/transaction/client/receive.rs",
        "response.status() > Some(100)",
        "false",
        "displayed twice|the wrong network is recorded",
    ),
    (
        "a push does not fall back after a 5xx",
        "ussi/leg.rs",
        "300..=599",
        "300..=499",
        "did not fall back",
    ),
    (
        "a push falls back although its caller insisted on IMS",
        "bridge/network_initiated.rs",
        "required_access.is_none()",
        "true",
        "ruled out",
    ),
    (
        "the record of a push that fell back names IMS",
        "bridge/fallback.rs",
        "record.access = Access::Cs;",
        "",
        "the wrong network|did not fall back",
    ),
    (
        "a push that comes back by IMSI is sent over MAP again",
        "backend/signalling/openings.rs",
        "may_be_ours.then_some(Access::Ims)",
        "None",
        "a push looped",
    ),
    (
        "the server answers its own sendRoutingInfoForSM",
        "backend/signalling/routing_info.rs",
        "self.has_come_back(&opening, service_centre)",
        "false",
        "a push looped",
    ),
    (
        "a push is sent to the server's own number",
        "cs/push.rs",
        "Some(node) == settings.own_number",
        "false",
        "a push looped",
    ),
    (
        "no TCAP abort when a push over MAP is withdrawn",
        "cs/tcap.rs",
        "drop(provider.abort(now, id))",
        "provider.forget(id)",
        "the TCAP dialogues",
    ),
    (
        "a dialogue from 2G is watched for ever after its TC-END",
        "cs/release.rs",
        "self.outputs.tcap.push_back(Primitive::Forget(id));",
        "",
        "state is left",
    ),
]


def verdict(copy, path, right, wrong, words):
    """Plants one fault, runs the simulation and restores the file. Returns a report of whether the fault was caught."""
    file = copy / "src" / path
    source = file.read_text()
    if source.count(right) != 1:
        return f"NOT PLANTED: {path} has changed"
    file.write_text(source.replace(right, wrong))
    # Use a separate target folder. Otherwise the project's next `cargo test` would reuse a binary with a fault in it.
    target = Path(os.environ.get("CARGO_TARGET_DIR", PROJECT / "target")).resolve() / "planted"
    command = ["cargo", "test", "--target-dir", target, "--lib", "chaos::every"]
    output = subprocess.run(command, cwd=copy, capture_output=True, text=True).stdout
    file.write_text(source)
    seed = re.search(r"SEED=\d+", output)
    return f"caught with {seed[0]}" if seed and re.search(words, output) else f"MISSED\n{output[-1500:]}"


def main():
    """Tries every fault, or those whose description has the first argument in it.

    Returns True, which becomes exit status 1, if any fault was not caught.
    """
    wanted = [fault for fault in FAULTS if "".join(sys.argv[1:2]) in fault[0]]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "ussid"
        shutil.copytree(PROJECT, copy, ignore=shutil.ignore_patterns("target", "corpus", ".*"))
        verdicts = []
        for name, *fault in wanted:
            verdicts.append(verdict(copy, *fault))
            print(f"{name}: {verdicts[-1]}", flush=True)
    return not verdicts or not all(each.startswith("caught") for each in verdicts)


if __name__ == "__main__":
    sys.exit(main())
