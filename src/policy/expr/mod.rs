//! Expressions with their types checked, and every name resolved to a position.

mod check;
mod duration;
mod eval;
pub mod inputs;
mod names;
mod numbers;
mod scope;
mod stage;
mod syntax;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;

use super::value::attribute::{AttributeSet, Table, Value};
pub use check::{Checker, membership};
pub use eval::{Env, Fault};
pub use names::RESERVED;
pub use numbers::Num;
use numbers::Operator;
pub use scope::{Measure, Scope};
pub use stage::Stage;
pub use syntax::Mistake;

/// An expression with what is needed to explain it.
#[derive(Clone, Debug)]
pub struct Formula<T> {
    pub tree: T,
    pub source: Arc<str>,
    /// Where the source names something, and what.
    pub names: Arc<[(Range<usize>, Typed)]>,
    pub uses: Uses,
}

impl<T> Formula<T> {
    /// Takes the place of one with a mistake, so that the mistake is reported only once.
    pub fn stand_in(tree: T) -> Self {
        Self {
            tree,
            source: Arc::default(),
            names: Arc::default(),
            uses: Uses::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Uses {
    pub attributes: AttributeSet,
    pub cost: bool,
    /// The response's status or a measure, and a measure.
    pub response: bool,
    pub measures: bool,
    pub answer: bool,
    /// Weir's own refusal, which is one part of the answer.
    pub refusal: bool,
    /// Nodes evaluated at most, counting a `let` each time it is used.
    pub weight: usize,
}

#[derive(Clone, Debug)]
pub enum Typed {
    Number(Num),
    Boolean(Cond),
    Text(Text),
}

/// An attribute's value, or a cell in the row that the attribute names.
#[derive(Clone, Debug)]
pub enum Field {
    Attribute(usize),
    Cell {
        attribute: usize,
        column: usize,
        cells: Arc<[Value<'static>]>,
    },
}

#[derive(Clone, Debug)]
pub enum Cond {
    Constant(bool),
    Field(Field),
    Has(usize),
    Not(Arc<Cond>),
    All(Arc<[Cond]>),
    Any(Arc<[Cond]>),
    /// Whether it holds for some item of a list.
    AnyItem(usize, Arc<Cond>),
    /// The answers for when the first is less than the second, equal to it, and greater.
    Compare([bool; 3], Arc<[Num; 2]>),
    SameText(Arc<[Text; 2]>),
    /// The rows are in ascending order.
    RowIn(usize, Arc<[usize]>),
    TextIn(Text, Arc<HashSet<Box<[u8]>>>),
    AddressIn(usize, Arc<[IpNet]>),
    If(Arc<[Cond; 3]>),
}

impl Cond {
    fn negated(self) -> Self {
        Self::Not(self.into())
    }
}

#[derive(Clone, Debug)]
pub enum Text {
    Constant(Arc<str>),
    Field(Field),
    Row(usize, Arc<Table>),
    Address(usize),
    /// An address's network, with the prefix lengths for IPv4 and IPv6.
    Network(usize, [u8; 2]),
    /// Seconds, as `6m0s`.
    Duration(Arc<Num>),
    RouteName,
    RoutePattern,
    /// These two have the position of a limit that is named.
    LimitName(Option<usize>),
    ResetTime(Option<usize>),
    Code,
    Message,
    If(Arc<(Cond, Text, Text)>),
}
