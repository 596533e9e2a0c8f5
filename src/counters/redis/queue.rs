//! Gathers concurrent batches into calls, and finds out what became of every one.
//!
//! Redis's one thread is the ceiling of a deployment, and much of a script's cost is for the call
//! and for each key, not for each decision. So batches wait in a queue while earlier calls are under
//! way: one queue for a single primary, and otherwise one for each subject.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::script;
use super::script::{Batch, Intent, Ran, ReplyKey};
use crate::limit::{DAY, MINUTE, Millis, NEVER};
use crate::store::StoreError;
use crate::store::connection::link;
use crate::store::connection::link::{Failure, Link, unavailable};
use crate::store::connection::topology::Kind;

/// So that a distant Redis is kept busy. A subject's own queue has one call at a time.
const CALLS_AT_ONCE: u32 = 4;
/// So that no script holds Redis for more than a few milliseconds.
const CHARGES_IN_A_CALL: usize = 256;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub enum Progress {
    Queued,
    Sent(Instant),
    /// The reply was lost, and Redis cannot yet be asked whether the batch ran.
    InDoubt(StoreError),
    Ran(Ran),
    NotRun(StoreError),
}

/// One batch on its way. Whoever submitted it holds a clone.
pub struct Ticket {
    pub batch: Batch,
    /// How long its caller waits for an answer; `None` once nobody does.
    timeout: Mutex<Option<Duration>>,
    /// Redis has found it late although its caller still waits, so the clocks cannot be trusted.
    was_late: Mutex<bool>,
    home: Option<u32>,
    progress: watch::Sender<Progress>,
}

struct Queue {
    tickets: VecDeque<Arc<Ticket>>,
    /// One bit for each sender, which has a journal of its own.
    senders: u32,
    /// A sender has been started that has not yet looked at the queue.
    is_awaited: bool,
    answered: Instant,
}

pub struct Queues {
    pub link: Link,
    pub prefix: String,
    pub replica: String,
    /// An instant, and the time on Redis's clock that was no later.
    pub clock: Mutex<(Instant, Millis)>,
    calls: AtomicU64,
    /// By the subject's home, or `None` for all of a single primary's. An idle one is removed.
    queues: Mutex<HashMap<Option<u32>, Queue>>,
}

impl Ticket {
    pub fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    fn set(&self, progress: Progress) {
        self.progress.send_replace(progress);
    }
}

impl Queues {
    pub fn new(link: Link, prefix: String, replica: String) -> Self {
        Self {
            link,
            prefix,
            replica,
            clock: (Instant::now(), NEVER).into(),
            calls: 0.into(),
            queues: Mutex::default(),
        }
    }

    /// What every key of this subject starts with.
    pub fn tag(&self, home: u32) -> String {
        format!("{}{{{home:08x}}}", self.prefix)
    }

    /// All of the batch's keys must have one home, unless Redis `is_single`.
    pub fn submit(
        self: &Arc<Self>,
        batch: Batch,
        is_single: bool,
        timeout: Duration,
    ) -> Arc<Ticket> {
        let home = batch
            .charges
            .first()
            .filter(|_| !is_single)
            .map(|charge| charge.key.home());
        let progress = watch::Sender::new(Progress::Queued);
        let ticket = Arc::new(Ticket {
            batch,
            timeout: Some(timeout).into(),
            was_late: false.into(),
            home,
            progress,
        });
        self.enqueue(ticket.clone());
        ticket
    }

    /// Waits until the batch has run, or Redis has owed an answer for its timeout. Time in the queue
    /// while Redis answers others is not Redis's fault, and does not count.
    pub async fn wait(&self, ticket: &Ticket) -> Result<Ran, StoreError> {
        let mut changes = ticket.progress.subscribe();
        let mut since = Instant::now();
        let timeout = ticket.timeout.lock().unwrap_or_default();
        let is_over =
            |progress: &Progress| !matches!(progress, Progress::Queued | Progress::Sent(_));
        let error = loop {
            link::until(since + timeout, async {
                changes.wait_for(is_over).await.is_ok()
            })
            .await;
            let latest = match ticket.progress() {
                Progress::Ran(ran) => return Ok(ran),
                Progress::NotRun(error) | Progress::InDoubt(error) => break error,
                Progress::Sent(at) => at,
                Progress::Queued => self
                    .queues
                    .lock()
                    .get(&ticket.home)
                    .map_or(since, |queue| queue.answered),
            };
            if latest <= since {
                break unavailable(format!("no answer within {timeout:?}"));
            }
            since = latest;
        };
        *ticket.timeout.lock() = None;
        Err(error)
    }

    fn enqueue(self: &Arc<Self>, ticket: Arc<Ticket>) {
        let mut queues = self.queues.lock();
        let home = ticket.home;
        let new = || Queue {
            tickets: VecDeque::new(),
            senders: 0,
            is_awaited: false,
            answered: Instant::now(),
        };
        let queue = queues.entry(home).or_insert_with(new);
        queue.tickets.push_back(ticket);
        self.start_sender(home, queue);
    }

    /// It runs after the calls that are being read now, and so takes their batches too.
    fn start_sender(self: &Arc<Self>, home: Option<u32>, queue: &mut Queue) {
        let sender = queue.senders.trailing_ones();
        if queue.is_awaited
            || queue.tickets.is_empty()
            || sender >= if home.is_some() { 1 } else { CALLS_AT_ONCE }
        {
            return;
        }
        queue.senders = queue.senders | 1 << sender;
        queue.is_awaited = true;
        let queues = self.clone();
        tokio::spawn(async move {
            while let Some(tickets) = queues.take(home, sender) {
                queues.call(home, sender, tickets).await;
            }
        });
    }

    /// The next call's batches, each with its deadline on Redis's clock. `None` retires the sender.
    fn take(
        self: &Arc<Self>,
        home: Option<u32>,
        sender: u32,
    ) -> Option<Vec<(Arc<Ticket>, Millis)>> {
        let mut queues = self.queues.lock();
        let now = Instant::now();
        let (then, time) = *self.clock.lock();
        let queue = queues.get_mut(&home)?;
        let mut taken = Vec::new();
        let mut charges = 0;
        queue.is_awaited = false;
        while let Some(ticket) = queue.tickets.pop_front_if(|_| charges < CHARGES_IN_A_CALL) {
            let Some(timeout) = *ticket.timeout.lock() else {
                ticket.set(Progress::NotRun(unavailable("it was not sent in time")));
                continue;
            };
            let is_timed = ticket.batch.intent != Intent::Replay && !*ticket.was_late.lock();
            let deadline = if is_timed {
                time + (now - then + timeout).as_millis() as Millis
            } else {
                NEVER
            };
            charges += ticket.batch.charges.len();
            ticket.set(Progress::Sent(now));
            taken.push((ticket, deadline));
        }
        if taken.is_empty() {
            queue.senders &= !(1 << sender);
            if queue.senders == 0 {
                queues.remove(&home);
            }
            return None;
        }
        self.start_sender(home, queue);
        Some(taken)
    }

    async fn call(
        self: &Arc<Self>,
        home: Option<u32>,
        sender: u32,
        tickets: Vec<(Arc<Ticket>, Millis)>,
    ) {
        let tag = home.map_or_else(
            || format!("{}{{shared}}", self.prefix),
            |home| self.tag(home),
        );
        let reply_key = ReplyKey {
            key: format!("{tag}call:{}:{sender}", self.replica).into(),
            anchor: (home.is_some() && self.link.kind() != Kind::Cluster).then(|| tag.into()),
            // Where each subject has a journal, they must not pile up.
            life: if home.is_some() { 5 * MINUTE } else { DAY },
            number: self.calls.fetch_add(1, Relaxed) + 1,
        };
        let batches = tickets
            .iter()
            .map(|(ticket, deadline)| (&ticket.batch, *deadline));
        let (reply, error): (Vec<u8>, _) = match self
            .link
            .send(&script::call(&self.prefix, &reply_key, batches))
            .await
        {
            Ok(reply) => (reply, unavailable("the call came too late")),
            Err(Failure {
                error,
                is_in_doubt: true,
            }) => (self.recover_reply(home, &reply_key, &tickets).await, error),
            Err(Failure { error, .. }) => {
                return tickets
                    .iter()
                    .for_each(|(ticket, _)| ticket.set(Progress::NotRun(error.clone())));
            }
        };
        self.queues
            .lock()
            .entry(home)
            .and_modify(|queue| queue.answered = Instant::now());
        let mut reply = &reply[..];
        for (ticket, _) in tickets {
            let is_awaited = ticket.timeout.lock().is_some();
            match script::unpack(&mut reply, &ticket.batch) {
                Some(ran) => ticket.set(Progress::Ran(ran)),
                None if is_awaited && !std::mem::replace(&mut *ticket.was_late.lock(), true) => {
                    ticket.set(Progress::Queued);
                    self.enqueue(ticket);
                }
                None => ticket.set(Progress::NotRun(error.clone())),
            }
        }
    }

    /// Asks the journal until Redis answers. The reply is empty if the call did not run, and then
    /// it never will.
    async fn recover_reply(
        &self,
        home: Option<u32>,
        reply_key: &ReplyKey,
        tickets: &[(Arc<Ticket>, Millis)],
    ) -> Vec<u8> {
        let question = script::call(&self.prefix, reply_key, [].into_iter());
        loop {
            let error = match self.link.send(&question).await {
                Ok(reply) => return reply,
                Err(failure) => failure.error,
            };
            tickets
                .iter()
                .for_each(|(ticket, _)| ticket.set(Progress::InDoubt(error.clone())));
            let waiting = self
                .queues
                .lock()
                .get_mut(&home)
                .map(|queue| std::mem::take(&mut queue.tickets));
            waiting
                .iter()
                .flatten()
                .for_each(|ticket| ticket.set(Progress::NotRun(error.clone())));
            sleep(RETRY_PAUSE).await;
        }
    }
}
