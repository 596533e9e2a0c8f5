//! Rows as the journal and its batches hold them, and adding up those of one line.
//!
//! A row is the length of its line in four bytes, the line, whether its subject is listed, and its
//! sums. Lines are compared as bytes, since decoding each would cost more than the rest.

use std::borrow::Cow;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::record::{Line, OTHERS};
use super::sums::Sums;

/// A batch ends with the row that takes it past this many bytes. That is just under a power of
/// two, to which the data folder rounds each value up.
const FULL_BATCH: usize = 124 << 10;
/// Rows are seldom shorter than this many bytes.
const SHORT_ROW: usize = 64;
/// Many rows may be of one line, so room is made for no more than this in advance.
const MOST_ROWS_EXPECTED: usize = 1 << 17;

/// A line with its sums.
pub struct JournalRow<'a> {
    /// Still encoded.
    line: Cow<'a, [u8]>,
    /// The operator knows the subject, so it always has rows of its own.
    pub is_listed: bool,
    pub sums: Sums,
}

/// One row for each line.
#[derive(Default)]
pub struct Merged<'a> {
    /// In the order of their first use.
    pub rows: Vec<JournalRow<'a>>,
    index: HashTable<Indexed>,
    hasher: RandomState,
}

/// Where a row is. It has the line's hash, so that growing the index reads no line.
struct Indexed {
    hash: u32,
    position: u32,
}

/// The table uses both the top and the bottom bits of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn append(value: &impl serde::Serialize, out: &mut Vec<u8>) {
    // Writing to memory cannot fail.
    let _ = postcard::to_io(value, out);
}

pub fn write_row(line: &Line<&str>, is_listed: bool, sums: &Sums, out: &mut Vec<u8>) {
    // The length is known only once the line has been written.
    out.extend([0; 4]);
    let start = out.len();
    append(line, out);
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_le_bytes());
    append(&(is_listed, sums), out);
}

fn take_row<'a>(bytes: &mut &'a [u8]) -> postcard::Result<JournalRow<'a>> {
    let cut_short = || postcard::Error::DeserializeUnexpectedEnd;
    let (length, rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    let length = u32::from_le_bytes(*length) as usize;
    let (line, rest) = rest.split_at_checked(length).ok_or_else(cut_short)?;
    let ((is_listed, sums), rest) = postcard::take_from_bytes(rest)?;
    *bytes = rest;
    Ok(JournalRow {
        line: line.into(),
        is_listed,
        sums,
    })
}

impl JournalRow<'_> {
    pub fn line(&self) -> postcard::Result<Line<&str>> {
        postcard::from_bytes(&self.line)
    }
}

impl<'a> Merged<'a> {
    /// Past `most` rows, further subjects that are not listed count as [`OTHERS`].
    pub fn of(buffers: &'a [Vec<u8>], most: usize) -> postcard::Result<Self> {
        let mut merged = Self::default();
        // Growing would cost more than the merging.
        let size: usize = buffers.iter().map(Vec::len).sum();
        let expected = (size / SHORT_ROW).min(MOST_ROWS_EXPECTED);
        merged.rows.reserve(expected);
        merged.index.reserve(expected, |known| widen(known.hash));
        for mut bytes in buffers.iter().map(Vec::as_slice) {
            while !bytes.is_empty() {
                let has_room = merged.rows.len() < most;
                if let Some(mut row) = merged.add(take_row(&mut bytes)?, has_room) {
                    // Only the subject's name is lost. Its usage still counts toward the totals.
                    let line = Line {
                        subject: OTHERS,
                        ..row.line()?
                    };
                    row.line = postcard::to_stdvec(&line)?.into();
                    merged.add(row, true);
                }
            }
        }
        Ok(merged)
    }

    /// Returns the row if there is no room for it.
    fn add(&mut self, row: JournalRow<'a>, has_room: bool) -> Option<JournalRow<'a>> {
        let hash = self.hasher.hash_one(&*row.line) as u32;
        let is_same = |known: &Indexed| {
            known.hash == hash && self.rows[known.position as usize].line == row.line
        };
        if let Some(found) = self.index.find(widen(hash), is_same) {
            let known = &mut self.rows[found.position as usize];
            known.sums.add(&row.sums);
            known.is_listed |= row.is_listed;
        } else if has_room || row.is_listed {
            let position = self.rows.len() as u32;
            self.index
                .insert_unique(widen(hash), Indexed { hash, position }, |known| {
                    widen(known.hash)
                });
            self.rows.push(row);
        } else {
            return Some(row);
        }
        None
    }

    /// The rows as bytes again, cut into batches.
    pub fn into_batches(self) -> Vec<Vec<u8>> {
        let mut batches = Vec::new();
        let mut batch = Vec::new();
        for row in self.rows {
            batch.extend((row.line.len() as u32).to_le_bytes());
            batch.extend_from_slice(&row.line);
            append(&(row.is_listed, &row.sums), &mut batch);
            if batch.len() >= FULL_BATCH {
                // A copy has no spare capacity, and the buffer serves for the next.
                batches.push(batch.clone());
                batch.clear();
            }
        }
        if !batch.is_empty() {
            batches.push(batch);
        }
        batches
    }
}
