//! Rows as the journal and batches hold them, and adding up those of one line.
//!
//! A row is the length of its line in four bytes, the line, whether its subject is listed, and its
//! sums. Lines are compared as bytes, since decoding each would cost more than the rest.

use std::borrow::Cow;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{Line, OTHERS, Sums};

/// A batch ends with the row that takes it past this many bytes. That is just under a power of
/// two, to which the data folder rounds each value up.
const FULL_BATCH: usize = 124 << 10;

pub struct Row<'a> {
    line: Cow<'a, [u8]>,
    /// The operator knows the subject, so it always has rows of its own.
    pub is_listed: bool,
    pub sums: Sums,
}

#[derive(Default)]
pub struct Merged<'a> {
    /// In the order of their first use.
    pub rows: Vec<Row<'a>>,
    index: HashTable<(u32, u32)>,
    hasher: RandomState,
}

fn append(value: &impl serde::Serialize, out: &mut Vec<u8>) {
    // Writing to memory cannot fail.
    let _ = postcard::to_io(value, out);
}

pub fn write_row(line: &Line<'_>, is_listed: bool, sums: &Sums, out: &mut Vec<u8>) {
    let start = out.len() + 4;
    out.extend([0; 4]);
    append(line, out);
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_le_bytes());
    append(&(is_listed, sums), out);
}

fn take_row<'a>(bytes: &mut &'a [u8]) -> postcard::Result<Row<'a>> {
    let cut_short = postcard::Error::DeserializeUnexpectedEnd;
    let (length, rest) = bytes.split_first_chunk().ok_or(cut_short.clone())?;
    let (line, rest) = rest
        .split_at_checked(u32::from_le_bytes(*length) as usize)
        .ok_or(cut_short)?;
    let ((is_listed, sums), rest) = postcard::take_from_bytes(rest)?;
    *bytes = rest;
    Ok(Row {
        line: line.into(),
        is_listed,
        sums,
    })
}

impl Row<'_> {
    pub fn line(&self) -> postcard::Result<Line<'_>> {
        postcard::from_bytes(&self.line)
    }
}

fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<'a> Merged<'a> {
    /// Past `most` rows, further subjects that are not listed count as [`OTHERS`].
    pub fn of(buffers: &'a [Vec<u8>], most: usize) -> postcard::Result<Self> {
        let mut merged = Self::default();
        // Rows are seldom shorter, and growing would cost more than the merging.
        let expected = (buffers.iter().map(Vec::len).sum::<usize>() / 64).min(1 << 17);
        merged.rows.reserve(expected);
        merged.index.reserve(expected, |(hash, _)| widen(*hash));
        for mut bytes in buffers.iter().map(Vec::as_slice) {
            while !bytes.is_empty() {
                let has_room = merged.rows.len() < most;
                if let Some(mut row) = merged.add(take_row(&mut bytes)?, has_room) {
                    row.line = postcard::to_stdvec(&Line {
                        subject: OTHERS,
                        ..row.line()?
                    })?
                    .into();
                    merged.add(row, true);
                }
            }
        }
        Ok(merged)
    }

    /// Returns the row if there is no room for it.
    fn add(&mut self, row: Row<'a>, has_room: bool) -> Option<Row<'a>> {
        let hash = self.hasher.hash_one(&*row.line) as u32;
        let is_same =
            |(own, at): &(u32, u32)| *own == hash && self.rows[*at as usize].line == row.line;
        match self.index.find(widen(hash), is_same) {
            Some((_, at)) => {
                let known = &mut self.rows[*at as usize];
                known.sums.add(&row.sums);
                known.is_listed |= row.is_listed;
            }
            None if has_room || row.is_listed => {
                let place = (hash, self.rows.len() as u32);
                self.index
                    .insert_unique(widen(hash), place, |(hash, _)| widen(*hash));
                self.rows.push(row);
            }
            None => return Some(row),
        }
        None
    }

    pub fn into_batches(self) -> Vec<Vec<u8>> {
        let mut batches = Vec::new();
        let mut batch = Vec::new();
        for row in self.rows {
            batch.extend((row.line.len() as u32).to_le_bytes());
            batch.extend_from_slice(&row.line);
            append(&(row.is_listed, &row.sums), &mut batch);
            if batch.len() >= FULL_BATCH {
                batches.push(batch.clone());
                batch.clear();
            }
        }
        batches.extend((!batch.is_empty()).then_some(batch));
        batches
    }
}
