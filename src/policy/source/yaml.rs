//! YAML as a tree that remembers where everything was, with its size bounded.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use saphyr_parser::{Event, Marker, Parser, ScalarStyle};

/// What aliases may add to a file.
const MOST_NODES: usize = 1_000_000;
const MOST_TEXT: usize = 32 << 20;
/// With aliases expanded.
const DEEPEST: usize = 64;

/// Line and column, both from 1. Line 0 means that there is no place to point at.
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

#[derive(Clone, Debug)]
pub struct Node {
    pub at: Position,
    pub content: Content,
}

#[derive(Clone, Debug)]
pub enum Content {
    Null,
    Scalar { text: Rc<str>, style: ScalarStyle },
    List(Rc<[Node]>),
    Map(Rc<[(Node, Node)]>),
}

impl Node {
    /// A plain scalar that is in no file.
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

    pub fn text(&self) -> Option<&str> {
        match &self.content {
            Content::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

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

    /// A list's items; anything else counts as a list of itself, and null as an empty one.
    pub fn items(&self) -> &[Node] {
        match &self.content {
            Content::Null => &[],
            Content::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn pairs(&self) -> &[(Node, Node)] {
        match &self.content {
            Content::Map(pairs) => pairs,
            _ => &[],
        }
    }

    /// The value of `key`, in any letter case, unless it is null.
    pub fn get(&self, key: &str) -> Option<&Node> {
        let is_key = |name: &Node| {
            name.text()
                .is_some_and(|name| name.eq_ignore_ascii_case(key))
        };
        let found = self.pairs().iter().rev().find(|(name, _)| is_key(name));
        found
            .map(|(_, value)| value)
            .filter(|value| !value.is_null())
    }
}

pub struct Document {
    pub root: Node,
    /// Legal enough to read on from: repeated keys.
    pub oddities: Vec<(Position, String)>,
    /// Its values, and one for each 256 bytes of their text, with aliases expanded.
    pub parts: usize,
}

/// Totals of a subtree with its aliases expanded.
#[derive(Clone, Copy, Default)]
struct Size {
    nodes: usize,
    text: usize,
    depth: usize,
}

struct Open {
    at: Position,
    anchor: usize,
    is_map: bool,
    children: Vec<Node>,
    /// The document's totals when this opened, and the depth of its deepest child.
    size: Size,
}

/// Each document that is not empty, or else one with a null root.
pub fn parse(source: &str) -> Result<Vec<Document>, (Position, String)> {
    let mut documents = Vec::new();
    let mut oddities = Vec::new();
    let mut anchors = HashMap::<usize, (Node, Size)>::new();
    let mut open = Vec::<Open>::new();
    let mut total = Size::default();
    let mut aliased = Size::default();
    for event in Parser::new_from_str(source) {
        let (event, span) = event.map_err(|error| (error.marker().into(), error.info().into()))?;
        let at = Position::from(&span.start);
        let (node, anchor, size) = match event {
            Event::Scalar(text, style, anchor, _) => {
                let size = Size {
                    nodes: 1,
                    text: text.len(),
                    depth: 0,
                };
                let is_null = matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let content = match style {
                    ScalarStyle::Plain if is_null => Content::Null,
                    _ => Content::Scalar {
                        text: text.into(),
                        style,
                    },
                };
                (Node { at, content }, anchor, total.add(size))
            }
            Event::Alias(anchor) => {
                let (node, size) = anchors
                    .get(&anchor)
                    .ok_or((at, "an alias inside its own anchor".into()))?;
                (node.clone(), 0, total.add(aliased.add(*size)))
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                let is_map = matches!(event, Event::MappingStart(..));
                open.push(Open {
                    at,
                    anchor,
                    is_map,
                    children: Vec::new(),
                    size: total,
                });
                total.nodes += 1;
                aliased.check(open.len()).map_err(|message| (at, message))?;
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open {
                    at,
                    anchor,
                    is_map,
                    children,
                    size,
                }) = open.pop()
                else {
                    continue;
                };
                let content = match is_map {
                    true => Content::Map(pair_up(children, &mut oddities).into()),
                    false => Content::List(children.into()),
                };
                let nodes = total.nodes - size.nodes;
                let text = total.text - size.text;
                (
                    Node { at, content },
                    anchor,
                    Size {
                        nodes,
                        text,
                        depth: size.depth + 1,
                    },
                )
            }
            _ => continue,
        };
        aliased
            .check(open.len() + size.depth)
            .map_err(|message| (at, message))?;
        if anchor != 0 {
            anchors.insert(anchor, (node.clone(), size));
        }
        if let Some(parent) = open.last_mut() {
            parent.size.depth = parent.size.depth.max(size.depth);
            parent.children.push(node);
        } else if !node.is_null() {
            let oddities = std::mem::take(&mut oddities);
            let parts = size.nodes + size.text / 256;
            documents.push(Document {
                root: node,
                oddities,
                parts,
            });
        }
    }
    if documents.is_empty() {
        let root = Node {
            at: Position { line: 1, column: 1 },
            content: Content::Null,
        };
        documents.push(Document {
            root,
            oddities,
            parts: 0,
        });
    }
    Ok(documents)
}

impl Size {
    fn add(&mut self, more: Self) -> Self {
        self.nodes += more.nodes;
        self.text += more.text;
        more
    }

    fn check(&self, depth: usize) -> Result<(), String> {
        if depth > DEEPEST {
            Err(format!("nested more than {DEEPEST} levels deep"))
        } else if self.nodes > MOST_NODES || self.text > MOST_TEXT {
            Err(format!(
                "more than {MOST_NODES} values or {MOST_TEXT} bytes are added once aliases are expanded"
            ))
        } else {
            Ok(())
        }
    }
}

/// Makes pairs of a mapping's children, resolving `<<` merges.
fn pair_up(children: Vec<Node>, oddities: &mut Vec<(Position, String)>) -> Vec<(Node, Node)> {
    let mut pairs = Vec::new();
    let mut merges = Vec::new();
    let mut seen = HashSet::new();
    let mut is_new = |key: &Node| key.text().is_none_or(|text| seen.insert(text.to_owned()));
    let mut children = children.into_iter();
    while let (Some(key), Some(value)) = (children.next(), children.next()) {
        if key.text() == Some("<<") && value.items().iter().all(Node::is_map) {
            merges.push(value);
            continue;
        }
        if !is_new(&key) {
            // The key may be a secret, so the message does not repeat it.
            oddities.push((key.at, "this key appears twice in its mapping".into()));
        }
        pairs.push((key, value));
    }
    let merged = merges.iter().flat_map(Node::items).flat_map(Node::pairs);
    pairs.extend(merged.filter(|(key, _)| is_new(key)).cloned());
    pairs
}
