//! The messages of Envoy's external processing service. `request` reads Envoy's, and `response`
//! writes Weir's answers.

mod request;
mod response;

pub use request::{Message, Part, header, number};
pub use response::{Changes, put_go_on, put_immediate, put_metadata, put_mode};
