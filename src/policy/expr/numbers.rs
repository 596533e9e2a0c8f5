//! Numeric expressions, and what is known of them when the policy is loaded.

use std::sync::Arc;

use super::{Cond, Field};
use crate::policy::Ratio;

#[derive(Clone, Debug)]
pub struct Num {
    pub(super) node: Node,
    /// Whether every value is a whole number: if the cost is not, and if it is.
    whole: [bool; 2],
    /// The largest finite value that the policy's own figures give, if they decide it.
    pub largest: Option<Ratio>,
}

#[derive(Clone, Debug)]
pub(super) enum Node {
    Constant(Ratio),
    Field(Field),
    Hits,
    Cost,
    Now,
    /// Over the items of a list.
    Sum(usize, Arc<Node>),
    /// A position in the response, and the estimate that stands for it until that is known.
    Measure(usize, Arc<Node>),
    /// With the position of a limit that is named.
    Figure(Figure, Option<usize>),
    Ceil(Arc<Node>),
    Floor(Arc<Node>),
    Apply(Operator, Arc<[Node; 2]>),
    If(Arc<(Cond, Node, Node)>),
}

/// A number that only a reply can read.
#[derive(Clone, Copy, Debug)]
pub enum Figure {
    Size,
    Capacity,
    Used,
    Remaining,
    ResetIn,
    ResetAt,
    NextIn,
    ResetInMs,
    ResetAtMs,
    NextInMs,
    Window,
    Overage,
    Status,
    RetryAfterMs,
    RetryAfter,
    Refusals,
    RateLimited,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Plus,
    Minus,
    Times,
    Over,
    Modulo,
    Min,
    Max,
}

impl Operator {
    pub(super) fn apply(self, left: Ratio, right: Ratio) -> Option<Ratio> {
        match self {
            Self::Plus => left.plus(right),
            Self::Minus => left.minus(right),
            Self::Times => left.times(right),
            Self::Over => left.over(right),
            Self::Modulo => left.modulo(right),
            Self::Min => Some(left.min(right)),
            Self::Max => Some(left.max(right)),
        }
    }
}

impl Num {
    pub fn constant(number: Ratio) -> Self {
        Self::leaf(
            Node::Constant(number),
            number.is_whole(),
            (!number.is_unlimited()).then_some(number),
        )
    }

    pub(super) fn leaf(node: Node, is_whole: bool, largest: Option<Ratio>) -> Self {
        Self {
            node,
            whole: [is_whole; 2],
            largest,
        }
    }

    pub(super) fn attribute(index: usize, is_whole: bool) -> Self {
        Self::leaf(Node::Field(Field::Attribute(index)), is_whole, None)
    }

    pub(super) fn cost() -> Self {
        Self {
            node: Node::Cost,
            whole: [false, true],
            largest: None,
        }
    }

    pub(super) fn measure(index: usize, estimate: Self) -> Self {
        Self {
            node: Node::Measure(index, estimate.node.into()),
            whole: estimate.whole,
            largest: None,
        }
    }

    pub(super) fn sum_over(self, list: usize) -> Self {
        Self {
            node: Node::Sum(list, self.node.into()),
            whole: self.whole,
            largest: None,
        }
    }

    pub(super) fn ceil(self) -> Self {
        Self::leaf(Node::Ceil(self.node.into()), true, self.largest)
    }

    pub(super) fn floor(self) -> Self {
        Self::leaf(Node::Floor(self.node.into()), true, self.largest)
    }

    pub fn choose(condition: Cond, then: Self, otherwise: Self) -> Self {
        Self {
            whole: then.both_whole(&otherwise),
            largest: then.largest.max(otherwise.largest),
            node: Node::If((condition, then.node, otherwise.node).into()),
        }
    }

    pub(super) fn apply(self, operator: Operator, right: Self) -> Self {
        // A bound on the right bounds the result only if the result grows with it.
        let grows = !matches!(operator, Operator::Minus | Operator::Over) || right.is_constant();
        let bounds = self
            .largest
            .zip(right.largest)
            .filter(|_| grows && operator != Operator::Modulo);
        Self {
            whole: if operator == Operator::Over {
                [false; 2]
            } else {
                self.both_whole(&right)
            },
            largest: bounds.map(|(a, b)| operator.apply(a, b).unwrap_or(i64::MAX.into())),
            node: Node::Apply(operator, [self.node, right.node].into()),
        }
    }

    /// `answers` are for when this is less than `right`, equal to it, and greater.
    pub(super) fn compare(self, answers: [bool; 3], right: Self) -> Cond {
        Cond::Compare(answers, [self, right].into())
    }

    fn both_whole(&self, other: &Self) -> [bool; 2] {
        [0, 1].map(|case| self.whole[case] && other.whole[case])
    }

    pub fn is_whole(&self, cost_is_whole: bool) -> bool {
        self.whole[usize::from(cost_is_whole)]
    }

    /// Whether `test` holds for the constant that this is, or for each cell of its column.
    pub fn is_always(&self, test: impl Fn(Ratio) -> bool) -> bool {
        match &self.node {
            Node::Constant(number) => test(*number),
            Node::Field(Field::Cell { cells, .. }) => {
                cells.iter().all(|cell| cell.number().is_some_and(&test))
            }
            _ => false,
        }
    }

    /// The attribute that this is, with nothing done to it.
    pub fn as_attribute(&self) -> Option<usize> {
        if let Node::Field(Field::Attribute(index)) = self.node {
            Some(index)
        } else {
            None
        }
    }

    pub fn is_constant(&self) -> bool {
        matches!(self.node, Node::Constant(_))
    }
}
