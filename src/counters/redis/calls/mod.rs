//! Calls of the script in `lua/`, which applies many batches at once.

mod queue;
mod script;
mod ticket;

pub use queue::Queues;
pub use script::{Batch, Intent, key_name};
pub use ticket::{Progress, Ticket};
