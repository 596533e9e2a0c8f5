//! What a scan looks for, arranged so that it can tell at each key whether to look further.

use std::fmt;
use std::ops::Range;

/// What is made of the values at a field.
#[derive(Clone, Debug, PartialEq)]
pub enum Operation {
    /// The last number.
    Number,
    /// How many items the last array has.
    Count,
    /// All the numbers, added up.
    Sum,
    /// The numbers of the last event that has any, added up.
    LastSum,
    /// The bytes of all the strings, as UTF-8 without escapes.
    Length,
    /// One, if a value is neither null nor false. With a text, the value must be that.
    Has(Option<String>),
}

impl Operation {
    /// Whether it gives a number that a later event may replace.
    pub(super) fn gives_figure(&self) -> bool {
        matches!(self, Self::Number | Self::LastSum)
    }

    /// Whether it takes an array at its field for that array's items.
    pub(super) fn enters_arrays(&self) -> bool {
        matches!(self, Self::Sum | Self::LastSum | Self::Length)
    }
}

/// One thing to look for. An array on the way to its field stands for each of its items, unless the
/// next key is a position.
#[derive(Clone, Debug, PartialEq)]
pub struct Question {
    pub operation: Operation,
    /// The keys down to the field.
    pub keys: Vec<String>,
}

/// Spells a question as a policy writes it.
impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = match self.operation {
            Operation::Number => "body",
            Operation::Count => "count body",
            Operation::Sum => "sum body",
            Operation::LastSum => "last sum body",
            Operation::Length => "length body",
            Operation::Has(_) => "has body",
        };
        f.write_str(format!("{words} {}", self.keys.join(".")).trim_end())?;
        if let Operation::Has(Some(value)) = &self.operation {
            write!(f, " = {value}")?;
        }
        Ok(())
    }
}

/// Several questions, whose keys are merged into a tree.
#[derive(Debug)]
pub struct Query {
    /// The operation of each question, by the position that [`Self::add`] gave it.
    pub(super) operations: Vec<Operation>,
    /// The first is the document itself.
    pub(super) fields: Vec<Field>,
}

/// A field that some question asks about, or that is on the way to one.
#[derive(Debug, Default)]
pub(super) struct Field {
    pub children: Vec<Child>,
    /// The positions of the questions about this very field.
    pub questions: Vec<usize>,
    /// Whether the items of an array at this field may hold an answer.
    pub has_wanted_items: bool,
    /// Whether a question asks for a figure in one of its own fields.
    pub holds_figures: bool,
}

/// The way from one field to another inside it.
#[derive(Debug)]
pub(super) struct Child {
    pub key: String,
    /// The key as a position in an array, if it is a number.
    pub position: Option<u64>,
    /// An index into [`Query::fields`].
    pub field: usize,
}

impl Default for Query {
    fn default() -> Self {
        Self {
            operations: Vec::new(),
            fields: vec![Field::default()],
        }
    }
}

impl Query {
    /// Adds questions, and returns the positions that their answers will have.
    pub fn add(&mut self, questions: &[Question]) -> Range<usize> {
        let start = self.operations.len();
        for question in questions {
            let mut parent = 0;
            let mut field = 0;
            for key in &question.keys {
                parent = field;
                field = self.child(field, key);
            }
            self.fields[parent].holds_figures |= question.operation.gives_figure();
            let field = &mut self.fields[field];
            field.questions.push(self.operations.len());
            field.has_wanted_items |= question.operation.enters_arrays();
            self.operations.push(question.operation.clone());
        }
        start..self.operations.len()
    }

    /// The operation of the question at this position.
    pub fn operation(&self, question: usize) -> &Operation {
        &self.operations[question]
    }

    /// The field at `key` inside `parent`, which is made if it is new.
    fn child(&mut self, parent: usize, key: &str) -> usize {
        let children = &self.fields[parent].children;
        if let Some(known) = children.iter().find(|child| child.key == key) {
            return known.field;
        }
        let field = self.fields.len();
        self.fields.push(Field::default());
        self.fields[parent].has_wanted_items = true;
        self.fields[parent].children.push(Child {
            key: key.into(),
            position: key.parse().ok(),
            field,
        });
        field
    }
}
