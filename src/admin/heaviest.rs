//! The heaviest subjects of all replicas.

use std::cmp::Reverse;

use crate::engine::EngineError;
use crate::limiter::Limiter;
use crate::telemetry::Heavy;

/// How many of its heaviest subjects a replica shares with the others.
const SHARED_SUBJECTS: usize = 200;

fn sort_heaviest_first(subjects: &mut [Heavy]) {
    subjects.sort_by_key(|heavy| Reverse((heavy.cost, heavy.refused)));
}

/// Heaviest first. This also shares this replica's own with the others.
pub async fn heaviest(limiter: &Limiter) -> Result<Vec<Heavy>, EngineError> {
    let mut all = match &limiter.engine.observers.heaviest {
        Some(heaviest) => heaviest.all(limiter.clock.now()),
        None => Vec::new(),
    };
    sort_heaviest_first(&mut all);
    let own = serde_json::to_vec(&all[..all.len().min(SHARED_SUBJECTS)]).unwrap_or_default();
    for list in limiter.stores.backend.exchange_heaviest(&own).await? {
        // A list that cannot be read is left out, since the figures are only a guide.
        all.extend(serde_json::from_slice::<Vec<Heavy>>(&list).unwrap_or_default());
    }

    // A subject whose calls go to several replicas is in several lists.
    all.sort_by(|a, b| (&a.domain, &a.subject).cmp(&(&b.domain, &b.subject)));
    all.dedup_by(|other, kept| {
        let is_same = other.domain == kept.domain && other.subject == kept.subject;
        if is_same {
            kept.cost = kept.cost.saturating_add(other.cost);
            kept.allowed += other.allowed;
            kept.refused += other.refused;
        }
        is_same
    });
    sort_heaviest_first(&mut all);
    Ok(all)
}
