//! Numeric expressions, and what is known of them when the policy is loaded.

use std::sync::Arc;

use super::{Comparison, Cond, Conditional, Field, Measure, MeasureKind, Operands};
use crate::policy::Ratio;

/// An expression that gives a number.
#[derive(Clone, Debug)]
pub struct Num {
    pub(super) node: Node,
    wholeness: Wholeness,
    /// The largest finite value that the policy's own figures give, if they decide it.
    pub largest: Option<Ratio>,
}

/// When an expression is sure to give a whole number. A later variant promises more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Wholeness {
    MayBeFraction,
    /// It reads `cost`, and each route has a cost of its own.
    IfCostIsWhole,
    Always,
}

/// The tree of a [`Num`].
#[derive(Clone, Debug)]
pub(super) enum Node {
    Constant(Ratio),
    Field(Field),
    Hits,
    Cost,
    Now,
    /// The sum of `term` over the items of the attribute `list`.
    Sum {
        list: usize,
        term: Arc<Node>,
    },
    /// The response's status.
    Status,
    Measure(Arc<MeasureNode>),
    /// For a limit's figure, the limit is chosen as in [`super::inputs::Answer::limit`].
    Figure {
        figure: Figure,
        limit: Option<usize>,
    },
    Ceil(Arc<Node>),
    Floor(Arc<Node>),
    Apply(Operator, Arc<Operands<Node>>),
    If(Arc<Conditional<Node>>),
}

/// A measure, with what stands for it when it is not known.
#[derive(Debug)]
pub(super) struct MeasureNode {
    /// Its position among the policy's measures.
    pub position: usize,
    pub estimate: Node,
    pub otherwise: Option<Node>,
    /// It is 0 for certain if it is absent.
    pub is_zero_if_absent: bool,
}

/// A number that is read from the [`super::inputs::Answer`]: of a limit, a refusal or the usage.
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

/// An operation on two numbers.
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
    /// Returns `None` on overflow, or if the result is not defined.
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
        let largest = if number.is_unlimited() {
            None
        } else {
            Some(number)
        };
        Self::leaf(Node::Constant(number), number.is_whole(), largest)
    }

    /// Wraps a node whose wholeness and largest value the caller knows.
    pub(super) fn leaf(node: Node, is_whole: bool, largest: Option<Ratio>) -> Self {
        Self {
            node,
            wholeness: if is_whole {
                Wholeness::Always
            } else {
                Wholeness::MayBeFraction
            },
            largest,
        }
    }

    pub(super) fn attribute(index: usize, is_whole: bool) -> Self {
        Self::leaf(Node::Field(Field::Attribute(index)), is_whole, None)
    }

    pub(super) fn figure(figure: Figure, limit: Option<usize>) -> Self {
        Self::leaf(Node::Figure { figure, limit }, true, None)
    }

    pub(super) fn cost() -> Self {
        Self {
            node: Node::Cost,
            wholeness: Wholeness::IfCostIsWhole,
            largest: None,
        }
    }

    /// The measure that is declared at `position`.
    pub(super) fn measure(position: usize, measure: &Measure) -> Self {
        let estimate = &measure.estimate.tree;
        let otherwise = measure.otherwise.as_ref().map(|formula| &formula.tree);
        let mut wholeness = estimate.wholeness;
        if let Some(otherwise) = otherwise {
            wholeness = wholeness.min(otherwise.wholeness);
        }
        if measure.kind == MeasureKind::Decimal {
            wholeness = Wholeness::MayBeFraction;
        }
        let node = MeasureNode {
            position,
            estimate: estimate.node.clone(),
            otherwise: otherwise.map(|otherwise| otherwise.node.clone()),
            is_zero_if_absent: measure.optional || measure.is_cumulative(),
        };
        Self {
            node: Node::Measure(node.into()),
            wholeness,
            largest: None,
        }
    }

    pub(super) fn sum_over(self, list: usize) -> Self {
        Self {
            node: Node::Sum {
                list,
                term: self.node.into(),
            },
            wholeness: self.wholeness,
            largest: None,
        }
    }

    pub(super) fn ceil(self) -> Self {
        Self::leaf(Node::Ceil(self.node.into()), true, self.largest)
    }

    pub(super) fn floor(self) -> Self {
        Self::leaf(Node::Floor(self.node.into()), true, self.largest)
    }

    /// Builds `condition ? then : otherwise`.
    pub fn choose(condition: Cond, then: Self, otherwise: Self) -> Self {
        Self {
            wholeness: then.wholeness.min(otherwise.wholeness),
            largest: then.largest.max(otherwise.largest),
            node: Node::If(Conditional::new(condition, then.node, otherwise.node)),
        }
    }

    /// Builds `self operator right`.
    pub(super) fn apply(self, operator: Operator, right: Self) -> Self {
        let wholeness = match operator {
            Operator::Over => Wholeness::MayBeFraction,
            _ => self.wholeness.min(right.wholeness),
        };
        Self {
            wholeness,
            largest: self.largest_result(operator, &right),
            node: Node::Apply(operator, Operands::new(self.node, right.node)),
        }
    }

    /// Works out [`Self::largest`] for `self operator right`.
    fn largest_result(&self, operator: Operator, right: &Self) -> Option<Ratio> {
        // The largest operands give the largest result only if the result grows with them.
        match operator {
            Operator::Modulo => return None,
            Operator::Minus | Operator::Over if !right.is_constant() => return None,
            _ => {}
        }
        let largest = operator.apply(self.largest?, right.largest?);
        // An overflow counts as larger than any limit may be.
        Some(largest.unwrap_or(i64::MAX.into()))
    }

    pub(super) fn compare(self, comparison: Comparison, right: Self) -> Cond {
        Cond::Compare(comparison, Operands::new(self, right))
    }

    /// Whether every value that this can give is a whole number.
    pub fn is_whole(&self, cost_is_whole: bool) -> bool {
        match self.wholeness {
            Wholeness::MayBeFraction => false,
            Wholeness::IfCostIsWhole => cost_is_whole,
            Wholeness::Always => true,
        }
    }

    /// Whether this is a constant that passes `test`, or a column whose cells all pass it.
    pub fn is_always(&self, test: impl Fn(Ratio) -> bool) -> bool {
        match &self.node {
            Node::Constant(number) => test(*number),
            Node::Field(Field::Cell { cells, .. }) => {
                cells.iter().all(|cell| cell.number().is_some_and(&test))
            }
            _ => false,
        }
    }

    /// Returns the attribute's position if the expression is nothing but an attribute.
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
