//! Plays a script, keeping the client and the back end in step.

use std::sync::Arc;

use super::account::{Entry, Exposure};
use super::back_end::{BackEnd, Remote, Stage};
use super::client::Client;
use super::script::{Ending, Pause, Script};

/// An exchange that has begun.
pub struct Exchange {
    pub script: Arc<Script>,
    client: Client,
    remote: Remote,
}

impl Exchange {
    /// Plays `script` up to its pause, by way of the proxy at `address`.
    pub fn begin(address: &str, back_end: &BackEnd, script: Arc<Script>) -> Self {
        let remote = back_end.expect(&script);
        let mut client = Client::send(address, &script);
        if script.pause != Pause::Never {
            client.read_until(|_| remote.sent.lock().stage >= Stage::Paused);
        }
        if let Some(length) = script.visible_at_pause() {
            client.read_until(|client| {
                let received = client.received();
                received.head.is_some() && received.body.len() >= length
            });
        }
        Self {
            script,
            client,
            remote,
        }
    }

    pub fn was_admitted(&self) -> bool {
        self.remote.sent.lock().stage != Stage::NotAsked
    }

    /// Plays the rest, and returns what the two ends have noted.
    pub fn finish(mut self, exposure: Exposure) -> Entry {
        self.remote.resume();
        if self.script.ending != Ending::ClientLeaves {
            self.client.read_until(|_| false);
        }
        Entry {
            received: self.client.received(),
            sent: self.remote.sent.lock().clone(),
            script: self.script,
            exposure,
        }
    }
}

/// Does `work` on all of `items` at once.
pub fn at_once<T: Send, U: Send>(items: Vec<T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    std::thread::scope(|scope| {
        let spawn = |item| scope.spawn(|| work(item));
        let threads: Vec<_> = items.into_iter().map(spawn).collect();
        let results = threads.into_iter().map(|thread| thread.join().unwrap());
        results.collect()
    })
}
