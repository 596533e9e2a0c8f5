//! What is done to Weir while exchanges are open. The hang-ups of a single exchange are in `script`.

use super::account::Exposure;
use super::deployment::{FrontDoor, Setup, Unreachable};
use super::exchange::{Exchange, at_once};
use super::prices::Mark;
use super::run::{Run, wait_for};
use super::script::Script;
use crate::support::eventually;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Reload,
    Restart,
    Stall,
    Kill,
}

/// A fault, and the traffic around it.
pub struct Round {
    pub fault: Fault,
    /// Which replica it strikes, counting round and round.
    pub victim: usize,
    /// These are over before the fault.
    pub earlier: Vec<Script>,
    /// These are at their pause when it strikes.
    pub open: Vec<Script>,
    /// These begin at the worst moment that the fault has.
    pub untimely: Vec<Script>,
}

impl Fault {
    /// The faults of one run. Each comes once, in an order that is drawn.
    pub fn all_for(setup: Setup) -> Vec<Self> {
        let mut faults = vec![Self::Reload, Self::Restart, Self::Restart, Self::Kill];
        // Under `allow`, what Envoy lets through during a stall is free by design.
        if setup.unreachable == Unreachable::Deny {
            faults.push(Self::Stall);
        }
        faults
    }
}

impl Round {
    pub fn play(self, run: &mut Run) {
        let victim = self.victim % run.deployment.replicas.len();
        let open = run.begin(self.open);
        run.play(self.earlier, Exposure::None);
        run.await_records(&open);
        match self.fault {
            Fault::Reload => reload(run, victim, open, self.untimely),
            Fault::Restart => restart(run, victim, open, self.untimely),
            Fault::Stall => stall(run, open, self.untimely),
            Fault::Kill => kill(run, victim, open, self.untimely),
        }
    }
}

/// SIGHUP, which must change nothing.
fn reload(run: &mut Run, victim: usize, open: Vec<Exchange>, untimely: Vec<Script>) {
    let reloads = |run: &Run| run.deployment.metric("weir_policy_reloads_total success");
    let before = reloads(run);
    run.deployment.replicas[victim].weir.signal("HUP");
    run.play(untimely, Exposure::None);
    eventually("Weir has reloaded", || {
        (reloads(run) > before).then_some(())
    });
    run.finish(open, Exposure::None);
}

/// SIGTERM and a new process, which must lose nothing.
fn restart(run: &mut Run, victim: usize, mut open: Vec<Exchange>, mut untimely: Vec<Script>) {
    let weir = &run.deployment.replicas[victim].weir;
    weir.signal("TERM");
    weir.await_log("shutting down");
    if run.deployment.replicas.len() > 1 {
        run.play(std::mem::take(&mut untimely), Exposure::None);
    }
    // A replica stays for its streams, but a receipt has to be good for the next process.
    if run.deployment.setup.plan.front_door == FrontDoor::ExtProc {
        run.finish(std::mem::take(&mut open), Exposure::None);
    }
    run.deployment.replicas[victim].start_again();
    run.deployment.await_service();
    run.play(untimely, Exposure::None);
    run.finish(open, Exposure::None);
}

/// SIGSTOP for every replica, until Envoy has given up on the untimely requests. Half of the open
/// exchanges end meanwhile, and the others afterwards.
fn stall(run: &mut Run, mut open: Vec<Exchange>, untimely: Vec<Script>) {
    for replica in &run.deployment.replicas {
        replica.weir.freeze();
    }
    let mut meanwhile = Exposure::ReceiptStalled;
    let mut afterwards = Exposure::None;
    if run.deployment.setup.plan.front_door == FrontDoor::ExtProc {
        // Envoy gives up the whole connection, and with it even the streams that are idle.
        meanwhile = Exposure::StreamStalled;
        afterwards = Exposure::StreamStalled;
    }
    let ending = open.split_off(open.len() / 2);
    // Both wait for Envoy's timeout, so they do it side by side.
    let ended = std::thread::scope(|scope| {
        let finish = move |exchange: Exchange| exchange.finish(meanwhile);
        let ended = scope.spawn(move || at_once(ending, finish));
        run.play(untimely, Exposure::Undecided);
        ended.join().unwrap()
    });
    run.account.extend(ended);
    for replica in &run.deployment.replicas {
        replica.weir.signal("CONT");
    }
    run.deployment.await_service();
    run.finish(open, afterwards);
}

/// SIGKILL straight after the untimely exchanges. The open ones end while the replica is dead.
fn kill(run: &mut Run, victim: usize, open: Vec<Exchange>, untimely: Vec<Script>) {
    let receipts = |run: &Run| run.deployment.metric("weir_receipts_total accepted");
    let before = receipts(run);
    let first = run.account.len();
    run.play(untimely, Exposure::LastSecond);
    // Otherwise Envoy could take a receipt to the next process, which has lost its reservation.
    let admitted = run.account[first..]
        .iter()
        .filter(|entry| entry.was_admitted());
    let owed = admitted.filter(|entry| entry.script.prices.reserved.mark == Mark::Unsettled);
    let expected = before + owed.count() as f64;
    wait_for(|| receipts(run) >= expected);

    let replica = &mut run.deployment.replicas[victim];
    replica.weir.signal("KILL");
    replica.await_exit();
    run.finish(open, Exposure::Killed);
    run.deployment.replicas[victim].start_again();
    run.deployment.await_service();
}
