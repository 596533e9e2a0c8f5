//! Writes the dynamic metadata of a decision, which is the same through both of Envoy's filters.

use super::fields::{pair, structure, value};
use super::wire::{put_bytes, put_double, put_message};
use crate::engine::Decision;
use crate::limit::UNIT;

/// Writes the fields of the `google.protobuf.Struct` that tells Envoy's other filters about a
/// policy's decision.
pub fn put_decision(out: &mut Vec<u8>, decision: &Decision) {
    put_figure(out, "status", decision.status.into());
    put_figure(out, "cost", decision.cost as f64 / UNIT as f64);
    put_text(out, "code", &decision.code);
    put_text(out, "limit", &decision.limit);
    put_text(out, "receipt", &decision.receipt);
    put_text(out, "confirmation_token", &decision.confirmation_token);
}

fn put_figure(out: &mut Vec<u8>, name: &str, number: f64) {
    put_entry(out, name, |out| {
        put_double(out, value::NUMBER_VALUE, number)
    });
}

/// Leaves out an empty text.
fn put_text(out: &mut Vec<u8>, name: &str, text: &str) {
    if !text.is_empty() {
        put_entry(out, name, |out| {
            put_bytes(out, value::STRING_VALUE, text.as_bytes())
        });
    }
}

/// Writes one entry of a `Struct`. `write_value` appends the fields of its `Value`.
pub fn put_entry(out: &mut Vec<u8>, name: &str, write_value: impl FnOnce(&mut Vec<u8>)) {
    put_message(out, structure::FIELDS, |out| {
        put_bytes(out, pair::KEY, name.as_bytes());
        put_message(out, pair::VALUE, write_value);
    });
}
