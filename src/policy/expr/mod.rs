//! Expressions with their types checked, and every name resolved to a position.

mod check;
mod column;
mod conditions;
mod eval;
mod names;
mod numbers;
mod quick;
mod syntax;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;

use super::attribute::{AttributeSet, Table, Value};
pub use check::{Checker, membership};
pub use column::{Listed, Numbers};
pub use eval::{Env, Fault};
pub use names::{RESERVED, Scope, Stage};
pub use numbers::Num;
use numbers::{Comparison, Operator};
pub use quick::Quick;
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
        Self { tree, source: Arc::default(), names: Arc::default(), uses: Uses::default() }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Uses {
    pub attributes: AttributeSet,
    pub cost: bool,
    pub response: bool,
    pub answer: bool,
    /// Nodes evaluated at most, counting a `let` each time it is used.
    pub weight: usize,
}

#[derive(Clone, Debug)]
pub enum Typed {
    Number(Num),
    Boolean(Cond),
    Text(Text),
}

/// Text or a boolean: an attribute's value, or a cell in the row that the attribute names.
#[derive(Clone, Debug)]
pub enum Field {
    Attribute(usize),
    Cell { attribute: usize, column: usize, cells: Arc<[Value<'static>]> },
}

#[derive(Clone, Debug)]
#[repr(u8)]
pub enum Cond {
    Constant(bool),
    Field(Field),
    Has(usize),
    Not(Arc<Cond>),
    All(Arc<[Cond]>),
    Any(Arc<[Cond]>),
    Compare(Arc<Comparison>),
    SameText(Arc<[Text; 2]>),
    /// The rows are in ascending order.
    RowIn(usize, Arc<[usize]>),
    TextIn(Text, Arc<HashSet<Box<[u8]>>>),
    AddressIn(usize, Arc<[IpNet]>),
    If(Arc<[Cond; 3]>),
    /// A condition with its [quick form](quick).
    Quick(Arc<Cond>, Quick<bool>),
}

#[derive(Clone, Debug)]
pub enum Text {
    Constant(Arc<str>),
    Field(Field),
    Row(usize, Arc<Table>),
    Address(usize),
    LimitName,
    ResetTime,
    Code,
    Message,
    If(Arc<(Cond, Text, Text)>),
}
