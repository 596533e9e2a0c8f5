//! The expression language of policies.
//!
//! When a policy is loaded, `syntax` parses each expression, and `check` turns it into a typed tree
//! in which every name has become a position. For each request, `eval` walks that tree. Subtrees are
//! behind `Arc`s because the tree of a `let` is shared by all the expressions that name it.

mod check;
mod duration;
mod eval;
pub mod inputs;
mod measure;
mod names;
mod numbers;
mod scope;
mod stage;
mod syntax;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;

use super::value::attribute::{AttributeSet, Table, Value};
pub use check::{Checker, membership};
pub use eval::{Env, Fault};
pub use measure::{Measure, MeasureKind};
pub use names::RESERVED;
pub use numbers::Num;
use numbers::Operator;
pub use scope::Scope;
pub use stage::Stage;
pub use syntax::Mistake;

/// A checked expression, with what is needed to explain it to a person.
#[derive(Clone, Debug)]
pub struct Formula<T> {
    pub tree: T,
    pub source: Arc<str>,
    /// Each name in `source`, as its byte range and its meaning, so that its value can be shown.
    pub names: Arc<[(Range<usize>, Typed)]>,
    pub uses: Uses,
}

impl<T> Formula<T> {
    /// Makes a placeholder for a formula that has a mistake, so that whatever uses it does not
    /// raise more errors.
    pub fn placeholder(tree: T) -> Self {
        Self {
            tree,
            source: Arc::default(),
            names: Arc::default(),
            uses: Uses::default(),
        }
    }
}

/// What an expression reads, and how much work it is to evaluate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Uses {
    pub attributes: AttributeSet,
    pub cost: bool,
    /// It reads the response's status or a measure.
    pub response: bool,
    /// It reads a measure.
    pub measures: bool,
    /// It reads a measure that may come from Envoy's metadata.
    pub metadata: bool,
    /// It reads a part of the [`inputs::Answer`] that only a reply knows.
    pub answer: bool,
    /// It reads the status or code of Weir's own refusal, which `count_when` knows too.
    pub refusal: bool,
    /// The most nodes that are evaluated, counting a `let` each time it is used.
    pub weight: usize,
}

impl Uses {
    /// Adds what a part of the expression uses.
    pub fn include(&mut self, part: Self) {
        self.attributes = self.attributes.with(part.attributes);
        self.cost |= part.cost;
        self.response |= part.response;
        self.measures |= part.measures;
        self.metadata |= part.metadata;
        self.answer |= part.answer;
        self.refusal |= part.refusal;
        self.weight += part.weight;
    }
}

/// An expression of any of the three types.
#[derive(Clone, Debug)]
pub enum Typed {
    Number(Num),
    Boolean(Cond),
    Text(Text),
}

/// An attribute's value, or a cell in the row that the attribute names. Here and in the trees, an
/// attribute is given by its position in [`Scope::attributes`].
#[derive(Clone, Debug)]
pub enum Field {
    Attribute(usize),
    Cell {
        attribute: usize,
        column: usize,
        /// The column's cells, one for each row.
        cells: Arc<[Value<'static>]>,
    },
}

/// The two sides of a binary operator.
#[derive(Debug)]
pub struct Operands<T> {
    left: T,
    right: T,
}

impl<T> Operands<T> {
    fn new(left: T, right: T) -> Arc<Self> {
        Arc::new(Self { left, right })
    }
}

/// The parts of `condition ? then : otherwise`.
#[derive(Debug)]
pub struct Conditional<T> {
    condition: Cond,
    then: T,
    otherwise: T,
}

impl<T> Conditional<T> {
    fn new(condition: Cond, then: T, otherwise: T) -> Arc<Self> {
        Arc::new(Self {
            condition,
            then,
            otherwise,
        })
    }
}

/// A comparison of numbers, given as the orders of its two sides for which it holds.
#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    if_less: bool,
    if_equal: bool,
    if_greater: bool,
}

impl Comparison {
    const EQUAL: Self = Self {
        if_less: false,
        if_equal: true,
        if_greater: false,
    };

    /// Reads `<`, `<=`, `>` or `>=`.
    fn from_symbol(symbol: &str) -> Self {
        Self {
            if_less: symbol.contains('<'),
            if_equal: symbol.contains('='),
            if_greater: symbol.contains('>'),
        }
    }

    fn holds_for(self, order: Ordering) -> bool {
        match order {
            Ordering::Less => self.if_less,
            Ordering::Equal => self.if_equal,
            Ordering::Greater => self.if_greater,
        }
    }
}

/// An expression that is true or false.
#[derive(Clone, Debug)]
pub enum Cond {
    Constant(bool),
    Field(Field),
    /// The attribute has a value.
    Has(usize),
    /// The response has given the measure at this position.
    Reported(usize),
    /// The whole response has been read, and lacks the measure at this position.
    Absent(usize),
    Not(Arc<Cond>),
    All(Arc<[Cond]>),
    Any(Arc<[Cond]>),
    /// `test` holds for some item of the attribute `list`.
    AnyItem {
        list: usize,
        test: Arc<Cond>,
    },
    Compare(Comparison, Arc<Operands<Num>>),
    SameText(Arc<Operands<Text>>),
    /// The attribute names one of `rows`, which are in ascending order.
    RowIn {
        attribute: usize,
        rows: Arc<[usize]>,
    },
    TextIn(Text, Arc<HashSet<Box<[u8]>>>),
    AddressIn {
        attribute: usize,
        networks: Arc<[IpNet]>,
    },
    If(Arc<Conditional<Cond>>),
}

impl Cond {
    fn negated(self) -> Self {
        Self::Not(self.into())
    }
}

/// How many leading bits of an address make up its network.
#[derive(Clone, Copy, Debug)]
pub struct PrefixLengths {
    v4: u8,
    v6: u8,
}

/// An expression that gives text.
#[derive(Clone, Debug)]
pub enum Text {
    Constant(Arc<str>),
    Field(Field),
    /// The name of the row that the attribute has chosen.
    Row {
        attribute: usize,
        table: Arc<Table>,
    },
    /// An attribute of type `ip`, written out.
    Address(usize),
    /// The network of an attribute of type `ip`.
    Network {
        attribute: usize,
        lengths: PrefixLengths,
    },
    /// A number of seconds, written as `6m0s`.
    Duration(Arc<Num>),
    RouteName,
    RoutePattern,
    /// The name of a limit, which is chosen as in [`inputs::Answer::limit`].
    LimitName(Option<usize>),
    /// When a limit resets, in RFC 3339. The limit is chosen in the same way.
    ResetTime(Option<usize>),
    RefusalCode,
    RefusalMessage,
    If(Arc<Conditional<Text>>),
}
