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
        "self.access.release(now, subscriber_leg, release);",
        "let release = if cause == Cause::UserTimeout { Release::Silent } else { release };"
        "self.access.release(now, subscriber_leg, release);",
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
    """Tries every fault. Returns True, which becomes exit status 1, if any fault was not caught."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "ussid"
        shutil.copytree(PROJECT, copy, ignore=shutil.ignore_patterns("target", "corpus", ".*"))
        verdicts = []
        for name, *fault in FAULTS:
            verdicts.append(verdict(copy, *fault))
            print(f"{name}: {verdicts[-1]}", flush=True)
    return not all(each.startswith("caught") for each in verdicts)


if __name__ == "__main__":
    sys.exit(main())
