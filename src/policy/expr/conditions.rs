//! The [quick form](super::quick) of conditions.

use std::sync::Arc;

use super::{Cond, Env, Quick};

impl Cond {
    pub fn all(parts: Arc<[Self]>) -> Self {
        Self::All(parts.clone()).with_quick(Some(first_that_is::<false>(parts)))
    }

    pub fn any(parts: Arc<[Self]>) -> Self {
        Self::Any(parts.clone()).with_quick(Some(first_that_is::<true>(parts)))
    }

    pub fn negated(self) -> Self {
        let inner = self.clone();
        let quick = Quick::new(move |env| inner.quick(env).map(|flag| !flag));
        Self::Not(self.into()).with_quick(Some(quick))
    }

    pub fn to_quick(&self) -> Quick<bool> {
        match self.clone() {
            Self::Quick(_, quick) => quick,
            other => Quick::new(move |env| other.quick(env)),
        }
    }

    pub(super) fn with_quick(self, quick: Option<Quick<bool>>) -> Self {
        match quick {
            Some(quick) => Self::Quick(self.into(), quick),
            None => self,
        }
    }

    #[inline(always)]
    pub(super) fn quick(&self, env: Env<'_>) -> Option<bool> {
        match self {
            Self::Quick(_, quick) => quick.get(env),
            Self::RowIn(attribute, rows) => {
                Some(rows.binary_search(&env.facts.row(*attribute)?).is_ok())
            }
            _ => self.exact_if_any(env),
        }
    }

    #[inline(never)]
    fn exact_if_any(&self, env: Env<'_>) -> Option<bool> {
        self.exact(env).ok()
    }
}

/// Gives `DECISIVE` as soon as a part does, and otherwise the opposite.
fn first_that_is<const DECISIVE: bool>(parts: Arc<[Cond]>) -> Quick<bool> {
    Quick::new(move |env| {
        for part in parts.iter() {
            if part.quick(env)? == DECISIVE {
                return Some(DECISIVE);
            }
        }
        Some(!DECISIVE)
    })
}
