//! Reads the stream: from a cursor, or from where its delivery has come to.
//!
//! A cursor is the stream's id and the number of the next chunk.

use super::head::{Head, chunk_name};
use super::values::{Item, Lease};
use super::work::{Work, decode, decode_or_default, encode};
use crate::ledger::error::LedgerError;
use crate::ledger::interface::{DeliveryLease, StreamSlice, Undelivered};
use crate::text::excerpt;

/// Holds the number of the first chunk that has not been delivered. It is apart from the head,
/// since it is written under another lease.
const DELIVERED: &str = "delivered";
const CHUNKS_IN_A_READING: u64 = 8;
/// The cursor at the start of any stream, since one that has no chunk yet has no id.
const START: &str = "0";

/// A reader's place: a stream, and the chunk that it gets next.
struct Cursor {
    stream_id: u64,
    chunk: u64,
}

impl Cursor {
    fn parse(text: &str) -> Option<Self> {
        let (stream_id, chunk) = text.split_once('-')?;
        Some(Self {
            stream_id: u64::from_str_radix(stream_id, 16).ok()?,
            chunk: chunk.parse().ok()?,
        })
    }
}

fn cursor_at(head: &Head, chunk: u64) -> String {
    if chunk == 0 {
        START.into()
    } else {
        format!("{:016x}-{chunk}", head.id)
    }
}

/// The number of the chunk that a reader with this cursor gets next.
fn chunk_at(head: &Head, text: &str) -> Result<u64, LedgerError> {
    let cursor = match text.trim() {
        "" => return Ok(head.first),
        START => Cursor {
            stream_id: head.id,
            chunk: 0,
        },
        text => Cursor::parse(text).ok_or_else(|| {
            LedgerError::Invalid(format!("`{}` is not a cursor", excerpt(text.as_bytes())))
        })?,
    };
    match head.predecessors.get(&cursor.stream_id) {
        // The reader may have come further than the backup that this stream was restored from.
        // Chunks with those numbers are now other ones, which it has not had.
        Some(parted_at) => Ok(cursor.chunk.min(*parted_at)),
        None if cursor.stream_id == head.id && cursor.chunk <= head.next => Ok(cursor.chunk),
        None => Err(LedgerError::Gone(
            "the cursor is from another store, or this one has lost data; read from the start"
                .into(),
        )),
    }
}

fn too_old() -> LedgerError {
    LedgerError::Gone(
        "the cursor is older than the records that are kept; read from the start, and take what is missing from a report".into(),
    )
}

pub fn read(work: &Work<'_>, cursor: &str) -> Result<StreamSlice, LedgerError> {
    let head = Head::read(work)?;
    let from = chunk_at(&head, cursor)?;
    if from < head.first {
        return Err(too_old());
    }
    let end = head.next.min(from + CHUNKS_IN_A_READING);
    let names: Vec<_> = (from..end).map(chunk_name).collect();
    let mut chunks = Vec::new();
    for bytes in work.values.read(&names)? {
        // Readers take no lease, so a chunk may have been trimmed since the head was read.
        chunks.push(decode(&bytes.ok_or_else(too_old)?)?);
    }
    Ok(StreamSlice {
        chunks,
        cursor: cursor_at(&head, end),
        is_caught_up: end == head.next,
    })
}

pub fn end(work: &Work<'_>) -> Result<String, LedgerError> {
    let head = Head::read(work)?;
    Ok(cursor_at(&head, head.next))
}

/// The number of the first chunk that has not been delivered.
pub fn delivered(work: &Work<'_>) -> Result<u64, LedgerError> {
    decode_or_default(&work.read_one(DELIVERED)?)
}

/// What stores that number.
pub fn delivered_item(number: u64) -> Item {
    Item::put(DELIVERED.into(), encode(&number))
}

pub fn undelivered(work: &Work<'_>) -> Result<Option<Undelivered>, LedgerError> {
    let head = Head::read(work)?;
    for position in delivered(work)?.max(head.first)..head.next {
        // One that is missing has just been trimmed, which logs and counts it.
        if let Some(bytes) = work.read_one(&chunk_name(position))? {
            return Ok(Some(Undelivered {
                position,
                chunk: decode(&bytes)?,
            }));
        }
    }
    Ok(None)
}

/// The lease for delivery, as the ledger's interface offers it.
pub struct Delivering<'l>(pub Lease<'l>);

impl DeliveryLease for Delivering<'_> {
    fn renew(&self) -> Result<(), LedgerError> {
        Ok(self.0.renew()?)
    }

    fn mark_delivered(&self, position: u64) -> Result<(), LedgerError> {
        Ok(self.0.write(vec![delivered_item(position + 1)])?)
    }
}
