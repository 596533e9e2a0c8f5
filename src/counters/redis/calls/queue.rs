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
use tokio::time::{Instant, sleep};

use super::script::{self, Batch, Intent, Ran, ReplyKey};
use super::ticket::{Progress, Ticket};
use crate::limit::{DAY, MINUTE, Millis, NEVER};
use crate::store::StoreError;
use crate::store::connection::{Connection, Failure, Kind, unavailable, until};

/// So that a distant Redis is kept busy. A subject's own queue has one call at a time.
const CALLS_AT_ONCE: u32 = 4;
/// So that no script holds Redis for more than a few milliseconds.
const CHARGES_IN_A_CALL: usize = 256;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The tickets that wait for one set of senders.
struct Queue {
    tickets: VecDeque<Arc<Ticket>>,
    /// One bit for each sender that is running.
    senders: u32,
    /// A sender has been started that has not yet looked at the queue.
    is_awaited: bool,
    /// When Redis last answered one of its calls.
    answered: Instant,
}

/// A task that makes one queue's calls, one after another. Each has a reply key of its own, which
/// therefore holds the reply to its latest call.
#[derive(Clone, Copy)]
struct Sender {
    home: Option<u32>,
    /// Its bit in [`Queue::senders`].
    number: u32,
}

/// A ticket that has been taken for a call.
struct Taken {
    ticket: Arc<Ticket>,
    /// The time on Redis's clock after which the batch must not run.
    deadline: Millis,
}

/// Sends batches to Redis, many in a call.
pub struct Queues {
    connection: Arc<Connection>,
    /// How many calls have been made, which numbers the next.
    calls: AtomicU64,
    /// By the subject's home, or `None` for all of a single primary's. An idle one is removed.
    queues: Mutex<HashMap<Option<u32>, Queue>>,
}

impl Queues {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self {
            connection,
            calls: 0.into(),
            queues: Mutex::default(),
        }
    }

    /// All of the batch's keys must have one home, unless Redis `is_single`.
    pub fn submit(
        self: &Arc<Self>,
        batch: Batch,
        is_single: bool,
        timeout: Duration,
    ) -> Arc<Ticket> {
        let home = if is_single {
            None
        } else {
            batch.charges.first().map(|charge| charge.key.home())
        };
        let ticket = Arc::new(Ticket::new(batch, home, timeout));
        self.enqueue(ticket.clone());
        ticket
    }

    /// Waits until the batch has run, or Redis has owed an answer for its timeout. After a failure
    /// the ticket still tells, in the end, whether it ran.
    pub async fn wait(&self, ticket: &Ticket) -> Result<Ran, StoreError> {
        let timeout = ticket.timeout.lock().unwrap_or_default();
        let mut since = Instant::now();
        let error = loop {
            until(since + timeout, ticket.answered()).await;
            // Time in the queue while Redis answers others is not Redis's fault, so the timeout
            // starts again from the latest sign of progress.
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
        // If it is still in the queue, this keeps it from being sent.
        *ticket.timeout.lock() = None;
        Err(error)
    }

    fn enqueue(self: &Arc<Self>, ticket: Arc<Ticket>) {
        let home = ticket.home;
        let mut queues = self.queues.lock();
        let queue = queues.entry(home).or_insert_with(|| Queue {
            tickets: VecDeque::new(),
            senders: 0,
            is_awaited: false,
            answered: Instant::now(),
        });
        queue.tickets.push_back(ticket);
        self.start_sender(home, queue);
    }

    /// Starts one more if the queue needs it and may have it.
    fn start_sender(self: &Arc<Self>, home: Option<u32>, queue: &mut Queue) {
        let most = if home.is_some() { 1 } else { CALLS_AT_ONCE };
        let lowest_free = queue.senders.trailing_ones();
        if queue.is_awaited || queue.tickets.is_empty() || lowest_free >= most {
            return;
        }
        queue.senders |= 1 << lowest_free;
        queue.is_awaited = true;
        let sender = Sender {
            home,
            number: lowest_free,
        };
        let queues = self.clone();
        // A task of its own goes on when the callers have left. It also starts only after the
        // requests that are being read now, and so takes their batches too.
        tokio::spawn(async move {
            while let Some(taken) = queues.take(sender) {
                queues.call(sender, taken).await;
            }
        });
    }

    /// The next call's batches. `None` retires the sender.
    fn take(self: &Arc<Self>, sender: Sender) -> Option<Vec<Taken>> {
        let mut queues = self.queues.lock();
        let now = Instant::now();
        let clock = self.connection.clock();
        let queue = queues.get_mut(&sender.home)?;
        queue.is_awaited = false;
        let mut taken = Vec::new();
        let mut charges = 0;
        while let Some(ticket) = queue.tickets.pop_front_if(|_| charges < CHARGES_IN_A_CALL) {
            let Some(timeout) = *ticket.timeout.lock() else {
                ticket.set(Progress::NotRun(unavailable("it was not sent in time")));
                continue;
            };
            // A batch that Redis gets after its caller has given up would only have to be undone.
            // A replay is wanted however late it comes. And if Redis found a batch late while its
            // caller was still waiting, the clocks are not to be trusted for its second sending.
            let deadline = if ticket.batch.intent == Intent::Replay || ticket.is_resent() {
                NEVER
            } else {
                clock.time + (now - clock.taken + timeout).as_millis() as Millis
            };
            charges += ticket.batch.charges.len();
            ticket.set(Progress::Sent(now));
            taken.push(Taken { ticket, deadline });
        }
        if taken.is_empty() {
            queue.senders &= !(1 << sender.number);
            if queue.senders == 0 {
                queues.remove(&sender.home);
            }
            return None;
        }
        self.start_sender(sender.home, queue);
        Some(taken)
    }

    /// Where the sender's next call leaves its reply: in the same slot as the call's counters.
    fn next_reply_key(&self, sender: Sender) -> ReplyKey {
        let connection = &self.connection;
        let tag = match sender.home {
            Some(home) => connection.home_tag(home),
            None => connection.shared_key(""),
        };
        let may_be_proxy = sender.home.is_some() && connection.link.kind() != Kind::Cluster;
        ReplyKey {
            key: format!("{tag}call:{}:{}", connection.replica, sender.number).into(),
            anchor: may_be_proxy.then(|| tag.into()),
            // Where each subject has a reply key, they must not pile up.
            life: if sender.home.is_some() {
                5 * MINUTE
            } else {
                DAY
            },
            number: self.calls.fetch_add(1, Relaxed) + 1,
        }
    }

    /// Makes one call, and returns only when the fate of each of its batches is known.
    async fn call(self: &Arc<Self>, sender: Sender, taken: Vec<Taken>) {
        let reply_key = self.next_reply_key(sender);
        let batches = taken
            .iter()
            .map(|taken| (&taken.ticket.batch, taken.deadline));
        let call = script::call(&self.connection.prefix, &reply_key, batches);
        match self.connection.link.send::<Vec<u8>>(&call).await {
            Ok(reply) => {
                self.hand_out(sender, taken, &reply, unavailable("the call came too late"))
            }
            Err(Failure {
                error,
                is_in_doubt: true,
            }) => {
                let reply = self.recover_reply(sender, &reply_key, &taken).await;
                self.hand_out(sender, taken, &reply, error);
            }
            Err(Failure {
                error,
                is_in_doubt: false,
            }) => {
                for Taken { ticket, .. } in taken {
                    ticket.set(Progress::NotRun(error.clone()));
                }
            }
        }
    }

    /// Gives each ticket its part of the reply. `why_not_run` is for those that have none.
    fn hand_out(
        self: &Arc<Self>,
        sender: Sender,
        taken: Vec<Taken>,
        mut reply: &[u8],
        why_not_run: StoreError,
    ) {
        if let Some(queue) = self.queues.lock().get_mut(&sender.home) {
            queue.answered = Instant::now();
        }
        for Taken { ticket, .. } in taken {
            if let Some(ran) = script::unpack(&mut reply, &ticket.batch) {
                ticket.set(Progress::Ran(ran));
            } else if ticket.take_second_chance() {
                // It is certain not to have run, so sending it again cannot charge twice.
                ticket.set(Progress::Queued);
                self.enqueue(ticket);
            } else {
                ticket.set(Progress::NotRun(why_not_run.clone()));
            }
        }
    }

    /// Asks for the reply of a call whose answer was lost, until Redis answers. The reply is empty
    /// if the call did not run, and asking has then made sure that it never will.
    async fn recover_reply(
        &self,
        sender: Sender,
        reply_key: &ReplyKey,
        taken: &[Taken],
    ) -> Vec<u8> {
        let question = script::call(&self.connection.prefix, reply_key, [].into_iter());
        loop {
            let error = match self.connection.link.send(&question).await {
                Ok(reply) => return reply,
                Err(failure) => failure.error,
            };
            for Taken { ticket, .. } in taken {
                ticket.set(Progress::InDoubt(error.clone()));
            }
            // This sender is tied up for as long as Redis is away, so the queue would only grow.
            let waiting = self
                .queues
                .lock()
                .get_mut(&sender.home)
                .map(|queue| std::mem::take(&mut queue.tickets));
            for ticket in waiting.unwrap_or_default() {
                ticket.set(Progress::NotRun(error.clone()));
            }
            sleep(RETRY_PAUSE).await;
        }
    }
}
