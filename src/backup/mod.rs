//! Exports the whole state as a run of pieces, and imports one. Both block.

use std::io::{Read, Write};

use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::engine::{Engine, EngineError};
use crate::ledger;
use crate::limit::State;
use crate::store::{Change, Key, Override, Secret, StoreError, random};

const OVERRIDES_IN_A_PIECE: usize = 500;

/// Each is its length in four bytes, and then postcard. The order of variants and fields is the
/// format of exports, and they come in this order.
#[derive(Serialize, Deserialize)]
enum Piece {
    Start { id: u64, signing_key: Secret },
    Counters(Vec<(Key, State)>),
    Overrides(Vec<(Digest, Override)>),
    Ledger(ledger::Piece),
    End,
}

#[derive(Debug, Default, PartialEq)]
pub struct Imported {
    /// This export had been imported before, and nothing has changed.
    pub is_repeat: bool,
    pub counters: u64,
    pub overrides: u64,
    pub records: u64,
}

fn broken(error: impl std::fmt::Display) -> EngineError {
    EngineError::Invalid(format!("the transfer broke off: {error}"))
}

fn read_piece(source: &mut impl Read) -> Result<Piece, EngineError> {
    let mut length = [0; 4];
    let mut bytes = Vec::new();
    source.read_exact(&mut length).map_err(broken)?;
    source
        .take(u32::from_le_bytes(length).into())
        .read_to_end(&mut bytes)
        .map_err(broken)?;
    postcard::from_bytes(&bytes).map_err(broken)
}

impl Engine {
    pub(crate) fn export(&self, mut out: impl Write) -> Result<(), EngineError> {
        let mut write = |piece: Piece| {
            let bytes = postcard::to_stdvec(&piece).map_err(broken)?;
            out.write_all(&(bytes.len() as u32).to_le_bytes())
                .map_err(broken)?;
            out.write_all(&bytes).map_err(broken)
        };
        let id = u64::from_le_bytes(random().map_err(broken)?);
        write(Piece::Start {
            id,
            signing_key: self.store.generated_key(),
        })?;
        self.store
            .export_counters(self.clock.now(), |some| write(Piece::Counters(some)))?;
        let mut overrides = self
            .store
            .overrides()
            .after(None)
            .flat_map(|(owner, own)| {
                own.iter()
                    .map(|entry| (owner, entry.clone()))
                    .collect::<Vec<_>>()
            })
            .peekable();
        while overrides.peek().is_some() {
            write(Piece::Overrides(
                overrides.by_ref().take(OVERRIDES_IN_A_PIECE).collect(),
            ))?;
        }
        self.ledger().export(|piece| write(Piece::Ledger(piece)))?;
        write(Piece::End)?;
        self.log_change("export", "", "", "the whole state");
        out.flush().map_err(broken)
    }

    /// What is imported replaces what is there under the same name. So one that broke off can be
    /// run again.
    pub(crate) fn import(&self, mut source: impl Read) -> Result<Imported, EngineError> {
        let Piece::Start { id, signing_key } = read_piece(&mut source)? else {
            return Err(EngineError::Invalid("this is not an export".into()));
        };
        let mut imported = Imported {
            is_repeat: self.ledger().has_imported(id)?,
            ..Imported::default()
        };
        if imported.is_repeat {
            return Ok(imported);
        }
        let runtime = tokio::runtime::Handle::try_current().map_err(broken)?;
        let mut first_of_ledger = loop {
            match read_piece(&mut source)? {
                Piece::Counters(some) => {
                    imported.counters += some.len() as u64;
                    self.store.import_counters(some, self.clock.now())?;
                }
                Piece::Overrides(some) => {
                    imported.overrides += some.len() as u64;
                    let change = |(owner, entry): (Digest, Override)| Change {
                        owner,
                        name: entry.name.clone(),
                        entry: Some(entry),
                    };
                    let changes = some.into_iter().map(change).collect();
                    runtime.block_on(self.store.change_overrides(changes))?;
                }
                other => break Some(other),
            }
        };
        self.store.import_signing_key(signing_key)?;
        // Saved before the ledger records the import as done.
        self.store.save().map_err(StoreError::from)?;
        imported.records = self.ledger().import(id, || {
            match first_of_ledger
                .take()
                .map_or_else(|| read_piece(&mut source), Ok)?
            {
                Piece::Ledger(piece) => Ok(Some(piece)),
                Piece::End => Ok(None),
                _ => Err(broken("its pieces are out of order")),
            }
        })?;
        self.log_change("import", "", "", &format!("{imported:?}"));
        Ok(imported)
    }
}
