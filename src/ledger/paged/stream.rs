//! Reads the stream from a cursor, which is the stream's id and the number of the next chunk.

use super::head::{Head, chunk_name};
use crate::ledger::{Chunk, Ledger, LedgerError, decode, decode_or_default, encode};
use crate::store::{Item, Lease};
use crate::text::excerpt;

/// The number of the first chunk that has not been delivered.
const DELIVERED: &str = "delivered";
const CHUNKS_IN_A_READING: u64 = 8;
/// The start of any stream, since one that has no chunk yet has no id.
const START: &str = "0";

pub struct Reading<T> {
    /// What was made of each chunk.
    pub chunks: Vec<T>,
    /// From where to read on.
    pub cursor: String,
    pub is_caught_up: bool,
}

impl Head {
    fn cursor(&self, number: u64) -> String {
        if number == 0 {
            START.into()
        } else {
            format!("{:016x}-{number}", self.id)
        }
    }

    fn number_of(&self, cursor: &str) -> Result<u64, LedgerError> {
        let parts = |(id, number): (&str, &str)| {
            Some((
                u64::from_str_radix(id, 16).ok()?,
                number.parse::<u64>().ok()?,
            ))
        };
        let (id, number) = match cursor.trim() {
            "" => return Ok(self.first),
            START => (self.id, 0),
            cursor => cursor.split_once('-').and_then(parts).ok_or_else(|| {
                LedgerError::Invalid(format!("`{}` is not a cursor", excerpt(cursor.as_bytes())))
            })?,
        };
        match self.predecessors.get(&id) {
            Some(parted_at) => Ok(number.min(*parted_at)),
            None if id == self.id && number <= self.next => Ok(number),
            None => Err(LedgerError::Gone(
                "the cursor is from another store, or this one has lost data; read from the start"
                    .into(),
            )),
        }
    }
}

fn too_old() -> LedgerError {
    LedgerError::Gone(
        "the cursor is older than the records that are kept; read from the start, and take what is missing from a report".into(),
    )
}

pub(super) fn delivered_item(number: u64) -> Item {
    (DELIVERED.into(), encode(&number))
}

impl Ledger<'_> {
    /// An empty cursor is the oldest record that is kept.
    pub fn read<T>(
        &self,
        cursor: &str,
        view: impl Fn(&Chunk<'_>) -> T,
    ) -> Result<Reading<T>, LedgerError> {
        let head = self.head()?;
        let from = Some(head.number_of(cursor)?).filter(|from| *from >= head.first);
        let from = from.ok_or_else(too_old)?;
        let end = head.next.min(from + CHUNKS_IN_A_READING);
        let stored = self
            .store
            .read_shelf(&(from..end).map(chunk_name).collect::<Vec<_>>())?;
        let view = |bytes: Option<Vec<u8>>| Ok(view(&decode(&bytes.ok_or_else(too_old)?)?));
        Ok(Reading {
            chunks: stored
                .into_iter()
                .map(view)
                .collect::<Result<_, LedgerError>>()?,
            cursor: head.cursor(end),
            is_caught_up: end == head.next,
        })
    }

    /// The cursor after the newest record.
    pub fn end(&self) -> Result<String, LedgerError> {
        self.head().map(|head| head.cursor(head.next))
    }

    pub(super) fn delivered(&self) -> Result<u64, LedgerError> {
        decode_or_default(&self.read_one(DELIVERED)?)
    }

    /// The oldest chunk that has not been delivered, with its number.
    pub fn undelivered<T>(
        &self,
        view: impl Fn(&Chunk<'_>) -> T,
    ) -> Result<Option<(u64, T)>, LedgerError> {
        let head = self.head()?;
        for number in self.delivered()?.max(head.first)..head.next {
            // One that is missing has just been trimmed, which reports it.
            if let Some(bytes) = self.read_one(&chunk_name(number))? {
                return Ok(Some((number, view(&decode(&bytes)?))));
            }
        }
        Ok(None)
    }

    pub fn mark_delivered(&self, lease: &Lease<'_>, number: u64) -> Result<(), LedgerError> {
        Ok(lease.write(vec![delivered_item(number + 1)])?)
    }
}
