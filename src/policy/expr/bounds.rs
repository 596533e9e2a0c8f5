//! What can be told about a number when the policy is loaded.

use super::{Field, Num, Operator, Variable};
use crate::policy::Ratio;
use crate::policy::attribute::{Attribute, Kind, Value};

impl Num {
    /// Whether every value is a whole number, given that about `cost`.
    pub fn is_whole(&self, attributes: &[Attribute], cost: bool) -> bool {
        let is_whole = |number: &Num| number.is_whole(attributes, cost);
        match self {
            Self::Constant(number) => number.is_whole(),
            Self::Field(Field::Attribute(index)) => {
                matches!(attributes[*index].kind, Kind::Number { whole: true, .. })
            }
            Self::Field(Field::Cell { cells, .. }) => numbers(cells).all(Ratio::is_whole),
            Self::Variable(variable) => *variable != Variable::Cost || cost,
            Self::Binary(operator, pair) => {
                *operator != Operator::Over && pair.iter().all(is_whole)
            }
            Self::Measure(_, estimate) => is_whole(estimate),
            Self::Ceil(_) | Self::Floor(_) => true,
            Self::If(parts) => is_whole(&parts.1) && is_whole(&parts.2),
        }
    }

    /// The largest finite value that the policy's own figures give, if they decide it.
    pub fn largest(&self) -> Option<Ratio> {
        match self {
            Self::Constant(number) => Some(*number).filter(|number| !number.is_unlimited()),
            Self::Field(Field::Cell { cells, .. }) => {
                numbers(cells).filter(|n| !n.is_unlimited()).max()
            }
            Self::Field(_)
            | Self::Variable(_)
            | Self::Measure(..)
            | Self::Binary(Operator::Modulo, _) => None,
            Self::Binary(Operator::Minus | Operator::Over, pair)
                if !matches!(pair[1], Self::Constant(_)) =>
            {
                None
            }
            Self::Binary(operator, pair) => Some(
                operator.apply(pair[0].largest()?, pair[1].largest()?).unwrap_or(i64::MAX.into()),
            ),
            Self::Ceil(inner) | Self::Floor(inner) => inner.largest(),
            Self::If(parts) => parts.1.largest().max(parts.2.largest()),
        }
    }
}

fn numbers(cells: &[Value<'_>]) -> impl Iterator<Item = Ratio> {
    cells
        .iter()
        .filter_map(|cell| if let Value::Number(number) = cell { Some(*number) } else { None })
}
