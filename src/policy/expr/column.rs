//! A table's column of numbers in each form that expressions read. All its mentions share them.

use std::sync::Arc;

use super::quick::common_multiple;
use crate::limit::Micros;
use crate::policy::Ratio;
use crate::policy::attribute::Value;
use crate::policy::facts::Facts;

/// Stands for `unlimited` among whole numbers.
pub(super) const BOUNDLESS: i64 = i64::MAX;

#[derive(Debug)]
pub struct Numbers {
    pub(super) exact: Box<[Ratio]>,
    /// The numerators over one denominator, and that, if they fit.
    pub(super) scaled: Option<(Arc<[i64]>, i64)>,
    /// Each as the [size](Ratio::to_size) of a limit.
    pub(super) sizes: Arc<[Micros]>,
    pub(super) is_whole: bool,
    /// The largest that is finite.
    pub(super) largest: Option<Ratio>,
}

impl Numbers {
    pub(super) fn new(cells: &[Value<'_>]) -> Self {
        let exact: Box<[Ratio]> =
            cells.iter().map(|cell| cell.number().unwrap_or(Ratio::ZERO)).collect();
        Self {
            scaled: scale(&exact),
            sizes: exact.iter().map(|cell| cell.to_size()).collect(),
            is_whole: exact.iter().all(|cell| cell.is_whole()),
            largest: exact.iter().copied().filter(|cell| !cell.is_unlimited()).max(),
            exact,
        }
    }
}

/// A size that needs no arithmetic.
#[derive(Debug)]
pub enum Listed {
    Fixed(Micros),
    /// An attribute, and the size for each of its rows.
    ByRow(usize, Arc<[Micros]>),
}

impl Listed {
    /// Knows nothing of overridden cells.
    #[inline(always)]
    pub fn get(&self, facts: &Facts<'_>) -> Option<Micros> {
        match self {
            Self::Fixed(size) => Some(*size),
            Self::ByRow(attribute, sizes) => facts.cell(*attribute, sizes),
        }
    }
}

fn scale(cells: &[Ratio]) -> Option<(Arc<[i64]>, i64)> {
    let mut dens = cells.iter().filter_map(|cell| cell.parts()).map(|(_, den)| den);
    let common = dens.try_fold(1, common_multiple)?;
    let scaled = |cell: &Ratio| match cell.parts() {
        Some((num, den)) => num.checked_mul(common / den),
        None => Some(BOUNDLESS),
    };
    Some((cells.iter().map(scaled).collect::<Option<_>>()?, common))
}
