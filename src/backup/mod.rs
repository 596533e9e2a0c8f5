//! Exports the whole state, and imports it into stores on any back end. Both block.

mod format;

use std::io::{Read, Write};

use crate::admin::log_change;
use crate::counters::CounterStore;
use crate::engine::EngineError;
use crate::engine::unsettled::is_tally;
use crate::limiter::Limiter;
use crate::overrides::{Change, OverrideTable};
use crate::random::random;
use format::{Piece, broken};

const OVERRIDES_IN_A_PIECE: usize = 500;

/// What an import has added.
#[derive(Debug, Default, PartialEq)]
pub struct Imported {
    /// This export had been imported before, and nothing has changed.
    pub is_repeat: bool,
    pub counters: u64,
    pub overrides: u64,
    pub records: u64,
}

/// Decisions go on meanwhile, so the parts of an export are not of one instant.
pub fn export(limiter: &Limiter, mut out: impl Write) -> Result<(), EngineError> {
    let stores = &limiter.stores;
    let id = u64::from_le_bytes(random().map_err(broken)?);
    Piece::Start {
        id,
        signing_key: stores.signing_keys.current(),
    }
    .write(&mut out)?;
    stores.counters.export(limiter.clock.now(), |mut some| {
        // A receipt that is open now will have been settled long before this export is restored.
        some.retain(|(key, _)| !is_tally(*key));
        Piece::Counters(some).write(&mut out)
    })?;
    export_overrides(&stores.overrides.table, &mut out)?;
    stores
        .ledger
        .export(&mut |piece| Piece::Ledger(piece).write(&mut out))?;
    Piece::End.write(&mut out)?;
    log_change(limiter, "export", "", "", "the whole state");
    Ok(out.flush().map_err(broken)?)
}

fn export_overrides(table: &OverrideTable, out: &mut impl Write) -> Result<(), EngineError> {
    let mut some = Vec::new();
    for (owner, own) in table.after(None) {
        for entry in own.iter() {
            some.push((owner, entry.clone()));
            if some.len() == OVERRIDES_IN_A_PIECE {
                Piece::Overrides(std::mem::take(&mut some)).write(out)?;
            }
        }
    }
    if !some.is_empty() {
        Piece::Overrides(some).write(out)?;
    }
    Ok(())
}

/// What is imported replaces what is there under the same name. So an import that broke off can be
/// run again.
pub fn import(limiter: &Limiter, mut source: impl Read) -> Result<Imported, EngineError> {
    let stores = &limiter.stores;
    let Piece::Start { id, signing_key } = Piece::read(&mut source)? else {
        return Err(EngineError::Invalid("this is not an export".into()));
    };
    // A second time it would set the counters back, and forget what has been used since.
    if stores.ledger.has_imported(id)? {
        return Ok(Imported {
            is_repeat: true,
            ..Imported::default()
        });
    }

    let runtime = tokio::runtime::Handle::try_current().map_err(broken)?;
    let mut imported = Imported::default();
    let mut first_of_ledger = loop {
        match Piece::read(&mut source)? {
            Piece::Counters(some) => {
                imported.counters += some.len() as u64;
                stores.counters.import(some, limiter.clock.now())?;
            }
            Piece::Overrides(some) => {
                imported.overrides += some.len() as u64;
                let changes = some
                    .into_iter()
                    .map(|(owner, entry)| Change::set(owner, entry));
                runtime.block_on(stores.overrides.change(changes.collect()))?;
            }
            other => break Some(other),
        }
    };
    stores.import_signing_key(signing_key)?;
    // Saved before the ledger records the import as done.
    stores.backend.save()?;

    imported.records = stores.ledger.import(id, &mut || {
        let piece = match first_of_ledger.take() {
            Some(piece) => piece,
            None => Piece::read(&mut source)?,
        };
        match piece {
            Piece::Ledger(piece) => Ok(Some(piece)),
            Piece::End => Ok(None),
            _ => Err(broken("its pieces are out of order")),
        }
    })?;
    log_change(limiter, "import", "", "", &format!("{imported:?}"));
    Ok(imported)
}
