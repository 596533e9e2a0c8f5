//! What happens when Redis does not answer.

pub mod backlog;
pub mod catch_up;
pub mod fallback;
pub mod last_seen;
