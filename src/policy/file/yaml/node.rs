//! The tree of YAML values.

use std::rc::Rc;

use saphyr_parser::{Marker, ScalarStyle};

/// A place in a file. Lines and columns count from 1, and line 0 means that there is no place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

impl From<&Marker> for Position {
    fn from(marker: &Marker) -> Self {
        Self {
            line: marker.line(),
            column: marker.col() + 1,
        }
    }
}

/// A YAML value, with the place where it starts.
#[derive(Clone, Debug)]
pub struct Node {
    pub at: Position,
    pub content: Content,
}

/// What a node holds. Copies share their content, so an alias is cheap.
#[derive(Clone, Debug)]
pub enum Content {
    Null,
    Scalar { text: Rc<str>, style: ScalarStyle },
    List(Rc<[Node]>),
    Map(Rc<[(Node, Node)]>),
}

impl Node {
    /// An unquoted scalar that is in no file, for compiling a default as if the policy had it.
    pub fn plain(text: &str) -> Self {
        let content = Content::Scalar {
            text: text.into(),
            style: ScalarStyle::Plain,
        };
        Self {
            at: Position::default(),
            content,
        }
    }

    /// A node without a value, which reads as an empty mapping or list.
    pub fn null(at: Position) -> Self {
        Self {
            at,
            content: Content::Null,
        }
    }

    /// Whether a file has this node, rather than the compiler having made it up.
    pub fn is_in_file(&self) -> bool {
        self.at != Position::default()
    }

    /// The text of a scalar.
    pub fn text(&self) -> Option<&str> {
        match &self.content {
            Content::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    /// Whether this is a scalar that is neither quoted nor a block.
    pub fn is_plain(&self) -> bool {
        matches!(
            self.content,
            Content::Scalar {
                style: ScalarStyle::Plain,
                ..
            }
        )
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Null)
    }

    pub fn is_map(&self) -> bool {
        matches!(self.content, Content::Map(_))
    }

    /// A list's items. Anything else counts as a list of itself, and null as an empty one.
    pub fn items(&self) -> &[Node] {
        match &self.content {
            Content::Null => &[],
            Content::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    /// A mapping's keys and values. Anything else has none.
    pub fn pairs(&self) -> &[(Node, Node)] {
        match &self.content {
            Content::Map(pairs) => pairs,
            _ => &[],
        }
    }

    /// The value of `key`, in any letter case, unless it is null.
    pub fn get(&self, key: &str) -> Option<&Node> {
        let (_, value) = self.pairs().iter().rev().find(|(name, _)| {
            name.text()
                .is_some_and(|name| name.eq_ignore_ascii_case(key))
        })?;
        if value.is_null() { None } else { Some(value) }
    }

    /// The [items](Self::items) of the value of `key`, if there is one.
    pub fn items_under(&self, key: &str) -> &[Node] {
        self.get(key).map_or(&[], Node::items)
    }

    /// The [pairs](Self::pairs) of the value of `key`, if there is one.
    pub fn pairs_under(&self, key: &str) -> &[(Node, Node)] {
        self.get(key).map_or(&[], Node::pairs)
    }
}
