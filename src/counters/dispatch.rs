//! The back end that start-up has chosen, behind one type.

use std::sync::Arc;

use super::charge::{Charge, Purpose};
use super::interface::{Applied, CounterStore, Properties, Status, Terms};
use super::key::Key;
use super::memory::MemoryCounters;
use super::periods::NamedPeriod;
use super::redis::RedisCounters;
use crate::limit::{Millis, State};
use crate::store::StoreError;

/// Any [`CounterStore`]. Clones share the counters.
///
/// Every decision comes through here. A trait object would allocate a future for each, and a type
/// parameter would compile the whole server twice, so this is an enum.
#[derive(Clone)]
pub enum Counters {
    /// Also those of a data folder, which saves them in the background.
    Memory(Arc<MemoryCounters>),
    Redis(Arc<RedisCounters>),
}

/// Makes the same call on whichever back end it is.
macro_rules! forward {
    ($counters:expr, $store:ident => $call:expr) => {
        match $counters {
            Counters::Memory($store) => $call,
            Counters::Redis($store) => $call,
        }
    };
}

impl CounterStore for Counters {
    fn properties(&self) -> Properties {
        forward!(self, store => store.properties())
    }

    async fn apply(
        &self,
        charges: &mut [Charge],
        now: Millis,
        purpose: Purpose,
    ) -> Result<bool, StoreError> {
        forward!(self, store => store.apply(charges, now, purpose).await)
    }

    async fn apply_or_fall_back(
        &self,
        charges: &mut [Charge],
        now: Millis,
        terms: Terms,
    ) -> Applied {
        forward!(self, store => store.apply_or_fall_back(charges, now, terms).await)
    }

    fn has_room_for_marks(&self) -> bool {
        forward!(self, store => store.has_room_for_marks())
    }

    fn set_periods(&self, periods: &[NamedPeriod], now: Millis) {
        forward!(self, store => store.set_periods(periods, now));
    }

    async fn finish_setting_periods(&self, now: Millis) -> Result<(), StoreError> {
        forward!(self, store => store.finish_setting_periods(now).await)
    }

    fn sweep(&self, shard: usize, now: Millis) {
        forward!(self, store => store.sweep(shard, now));
    }

    fn status(&self) -> Status {
        forward!(self, store => store.status())
    }

    fn export<E: From<StoreError>>(
        &self,
        now: Millis,
        each: impl FnMut(Vec<(Key, State)>) -> Result<(), E>,
    ) -> Result<(), E> {
        forward!(self, store => store.export(now, each))
    }

    fn import(&self, counters: Vec<(Key, State)>, now: Millis) -> Result<(), StoreError> {
        forward!(self, store => store.import(counters, now))
    }
}
