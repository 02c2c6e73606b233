//! A randomised simulation of the whole server, in virtual time.
//!
//! The server runs among simulated handsets, core networks, legacy nodes and applications. These parties answer late
//! ("stall"), break the protocol ("lie") and stop answering ("vanish"), while the network loses, duplicates
//! and reorders messages. Subscribers move between IMS and 2G meanwhile. The `checker` module then verifies
//! that every dialogue ended properly, and `ledger` that each push was displayed as its record says.
//!
//! One run is called a world. A single seed determines everything in a world, so a failure can be replayed
//! from its seed.

mod applications;
mod checker;
mod coverage;
mod handsets;
mod label;
mod ledger;
mod mobile_core;
mod network;
mod nodes;
mod scscf;
mod ss7;
mod world;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use self::coverage::CS_MODES;
use self::world::{Counts, World};

/// Reads a number from an environment variable, if the variable is set.
fn env_number(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("the variable must be a number"))
}

/// Runs one world. If the world fails, the panic message gives the command that replays it.
fn run(seed: u64) -> World {
    std::panic::catch_unwind(|| World::new(seed).run())
        .unwrap_or_else(|_| panic!("to replay it: SEED={seed} cargo test chaos::every"))
}

/// Runs worlds on every core until they total `DIALOGUES` dialogues (5,500 by default). If `SEED` is set,
/// runs only the world with that seed.
#[test]
fn every_dialogue_ends_on_both_legs_with_one_record_and_its_own_text() {
    if let Some(seed) = env_number("SEED") {
        return println!("{:#?}", run(seed).counts);
    }
    let wanted = env_number("DIALOGUES").unwrap_or(5500);
    let seeds = AtomicU64::new(0);
    let dialogues = AtomicU64::new(0);
    let total = Mutex::new(Counts::new());
    // Runs worlds until there have been enough dialogues. Returns false if a world failed.
    let run_worlds = || {
        while dialogues.load(Ordering::Relaxed) < wanted {
            let world = std::panic::catch_unwind(|| run(seeds.fetch_add(1, Ordering::Relaxed)));
            let Ok(world) = world else {
                // Reaching the target makes the other threads stop too.
                dialogues.store(wanted, Ordering::Relaxed);
                return false;
            };
            dialogues.fetch_add(world.checker.records.len() as u64, Ordering::Relaxed);
            let mut total = total.lock().unwrap();
            for (name, count) in world.counts {
                *total.entry(name).or_default() += count;
            }
        }
        true
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let all_passed = std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(run_worlds)).collect();
        running.into_iter().all(|thread| thread.join().unwrap())
    });
    assert!(all_passed, "a world failed");
    let total = total.into_inner().unwrap();
    println!("{dialogues:?} dialogues in {seeds:?} worlds: {total:#?}");

    // The run proves little unless every outcome, back end and fault occurred in some world.
    let outcomes = "completed released rejected unreachable superseded user-timeout backend-timeout \
        backend-failed backend-released no-route no-answer not-registered data-off busy cancelled invalid";
    let outcomes = outcomes.split(' ').map(|outcome| format!("outcome {outcome}"));
    let completed = [
        "user menu",
        "user core",
        "user reserve",
        "user wap",
        "user app",
        "user spare",
        "network core",
        "network app",
        "network api",
    ];
    let faults =
        ["lost", "repeated", "overtaken", "stalled", "returned"].map(|fault| format!("message {fault}"));
    let parties = ["handset", "node", "mobile node", "application"]
        .map(|party| ["stalled", "lied", "vanished"].map(|fault| format!("{party} {fault}")));
    let completed =
        completed.map(|kind| ["ims", "cs"].map(|access| format!("completed {kind} over {access}")));
    let fallbacks = ["not-registered", "not-capable", "data-off", "invite-failed"]
        .map(|reason| format!("fallback {reason}"));
    // After each of these, a fallback would display the push twice.
    let traps = ["408", "487", "504", "silence", "180 and a refusal"]
        .map(|ending| format!("displayed, then {ending}"));
    let modes = CS_MODES.into_iter().flatten().map(|mode| format!("pushed by {}", mode.name()));
    let on_2g = [
        "moved to cs",
        "moved to ims",
        "moved during a push",
        "push routed back",
        "routing query routed back",
        "server named as the MSC",
        "version refused",
        "final text in phase 1",
        "page turned",
        "send failed",
    ];
    for expected in outcomes
        .chain(completed.concat())
        .chain(fallbacks)
        .chain(traps)
        .chain(modes)
        .chain(on_2g.map(str::to_owned))
        .chain(faults)
        .chain(["link dropped", "node died", "congestion reported"].map(str::to_owned))
        .chain(parties.concat())
    {
        assert!(total.contains_key(&expected), "this event occurred in no world: {expected}");
    }
}

#[test]
fn a_seed_gives_the_same_messages_at_the_same_times() {
    let [first, again, other] = [3, 3, 7].map(|seed| run(seed).network.digest());
    assert_eq!(first, again);
    assert_ne!(first, other);
}
