//! Builds trees from YAML text, and refuses those that aliases or nesting would make too large.

use std::collections::{HashMap, HashSet};

use saphyr_parser::{Event, Parser, ScalarStyle};

use super::node::{Content, Node, Position};

/// The most values, and the most bytes of text, that aliases may add to a file.
const MOST_NODES: usize = 1_000_000;
const MOST_TEXT: usize = 32 << 20;
/// The most levels of nesting, with aliases expanded.
const DEEPEST: usize = 64;
const TEXT_BYTES_PER_PART: usize = 256;
/// The YAML parser numbers anchors from 1, and gives this for a node that has none.
const NO_ANCHOR: usize = 0;

/// A message about the YAML itself, with its place.
type Problem = (Position, String);

/// One of the documents in a file.
pub struct Document {
    pub root: Node,
    /// The repeated keys. Reading can go on past them, so the caller decides how bad they are.
    pub oddities: Vec<Problem>,
    /// Its size with aliases expanded: a part for each value, and more for long text.
    pub parts: usize,
}

/// Gives each document that is not empty, or else one with a null root.
pub fn parse(source: &str) -> Result<Vec<Document>, Problem> {
    let mut builder = Builder::default();
    for event in Parser::new_from_str(source) {
        let (event, extent) =
            event.map_err(|error| (error.marker().into(), error.info().into()))?;
        builder.take(event, Position::from(&extent.start))?;
    }
    if builder.documents.is_empty() {
        builder.documents.push(Document {
            root: Node::null(Position { line: 1, column: 1 }),
            oddities: builder.oddities,
            parts: 0,
        });
    }
    Ok(builder.documents)
}

/// Refuses YAML that is too deep, or too large once its aliases are expanded.
pub fn check_yaml_size(source: &str) -> Result<(), String> {
    match parse(source) {
        Ok(_) => Ok(()),
        Err((at, message)) => Err(format!("line {}, column {}: {message}", at.line, at.column)),
    }
}

/// How much some YAML holds once its aliases are expanded.
#[derive(Clone, Copy, Default)]
struct Size {
    nodes: usize,
    /// The bytes in its scalars.
    text: usize,
}

impl Size {
    fn add(&mut self, more: Self) {
        self.nodes += more.nodes;
        self.text += more.text;
    }

    /// What a running total has gained since it was `earlier`.
    fn since(self, earlier: Self) -> Self {
        Self {
            nodes: self.nodes - earlier.nodes,
            text: self.text - earlier.text,
        }
    }
}

/// A node that has been read to its end.
#[derive(Clone)]
struct Subtree {
    node: Node,
    size: Size,
    /// The levels of lists and mappings in it, so 0 for a scalar.
    depth: usize,
}

/// A list or a mapping whose end has not come yet.
struct Open {
    at: Position,
    anchor: usize,
    is_map: bool,
    /// In a mapping, keys and values take turns.
    children: Vec<Node>,
    total_before: Size,
    deepest_child: usize,
}

/// Puts the parser's events together into trees.
#[derive(Default)]
struct Builder {
    documents: Vec<Document>,
    /// The oddities of the document that is being read.
    oddities: Vec<Problem>,
    anchors: HashMap<usize, Subtree>,
    /// The lists and mappings around the current place, with the innermost last.
    open: Vec<Open>,
    /// The size of the file so far.
    total: Size,
    /// The share of `total` that aliases have added.
    aliased: Size,
}

impl Builder {
    fn take(&mut self, event: Event<'_>, at: Position) -> Result<(), Problem> {
        match event {
            Event::Scalar(text, style, anchor, _) => {
                let scalar = scalar(&text, style, at);
                self.total.add(scalar.size);
                self.attach(scalar, anchor, at)
            }
            Event::Alias(anchor) => {
                // An anchor is entered only once its node has ended.
                let Some(subtree) = self.anchors.get(&anchor).cloned() else {
                    return Err((at, "an alias inside its own anchor".into()));
                };
                self.aliased.add(subtree.size);
                self.total.add(subtree.size);
                self.attach(subtree, NO_ANCHOR, at)
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                self.open.push(Open {
                    at,
                    anchor,
                    is_map: matches!(event, Event::MappingStart(..)),
                    children: Vec::new(),
                    total_before: self.total,
                    deepest_child: 0,
                });
                self.total.nodes += 1;
                self.check_bounds(self.open.len(), at)
            }
            Event::SequenceEnd | Event::MappingEnd => self.close(at),
            _ => Ok(()),
        }
    }

    /// Ends the innermost list or mapping.
    fn close(&mut self, at: Position) -> Result<(), Problem> {
        let Some(open) = self.open.pop() else {
            return Ok(());
        };
        let content = if open.is_map {
            Content::Map(pair_up(open.children, &mut self.oddities).into())
        } else {
            Content::List(open.children.into())
        };
        let subtree = Subtree {
            node: Node {
                at: open.at,
                content,
            },
            size: self.total.since(open.total_before),
            depth: open.deepest_child + 1,
        };
        self.attach(subtree, open.anchor, at)
    }

    /// Gives a finished node to its parent, or makes it a document if it has none.
    fn attach(&mut self, subtree: Subtree, anchor: usize, at: Position) -> Result<(), Problem> {
        self.check_bounds(self.open.len() + subtree.depth, at)?;
        if anchor != NO_ANCHOR {
            self.anchors.insert(anchor, subtree.clone());
        }
        if let Some(parent) = self.open.last_mut() {
            parent.deepest_child = parent.deepest_child.max(subtree.depth);
            parent.children.push(subtree.node);
        } else if !subtree.node.is_null() {
            self.documents.push(Document {
                root: subtree.node,
                oddities: std::mem::take(&mut self.oddities),
                parts: subtree.size.nodes + subtree.size.text / TEXT_BYTES_PER_PART,
            });
        }
        Ok(())
    }

    fn check_bounds(&self, depth: usize, at: Position) -> Result<(), Problem> {
        if depth > DEEPEST {
            return Err((at, format!("nested more than {DEEPEST} levels deep")));
        }
        if self.aliased.nodes > MOST_NODES || self.aliased.text > MOST_TEXT {
            let message = format!(
                "more than {MOST_NODES} values or {MOST_TEXT} bytes are added once aliases are \
                 expanded"
            );
            return Err((at, message));
        }
        Ok(())
    }
}

fn scalar(text: &str, style: ScalarStyle, at: Position) -> Subtree {
    let spells_null = matches!(text, "" | "~" | "null" | "Null" | "NULL");
    let content = if spells_null && style == ScalarStyle::Plain {
        Content::Null
    } else {
        Content::Scalar {
            text: text.into(),
            style,
        }
    };
    Subtree {
        node: Node { at, content },
        size: Size {
            nodes: 1,
            text: text.len(),
        },
        depth: 0,
    }
}

/// Makes pairs of a mapping's children, resolving `<<` merges.
fn pair_up(children: Vec<Node>, oddities: &mut Vec<Problem>) -> Vec<(Node, Node)> {
    let mut pairs = Vec::new();
    let mut merges = Vec::new();
    let mut seen = HashSet::new();
    let mut children = children.into_iter();
    while let Some(key) = children.next()
        && let Some(value) = children.next()
    {
        if key.text() == Some("<<") && value.items().iter().all(Node::is_map) {
            merges.push(value);
            continue;
        }
        if !note_key(&mut seen, &key) {
            // The key may be a secret, so the message does not repeat it.
            oddities.push((key.at, "this key appears twice in its mapping".into()));
        }
        pairs.push((key, value));
    }
    // A mapping's own keys win over merged ones wherever the `<<` stands, so merging comes last.
    for merged in merges.iter().flat_map(Node::items) {
        for (key, value) in merged.pairs() {
            if note_key(&mut seen, key) {
                pairs.push((key.clone(), value.clone()));
            }
        }
    }
    pairs
}

/// Adds `key` to `seen`, and says whether it is new. A key that is no scalar always is.
fn note_key(seen: &mut HashSet<String>, key: &Node) -> bool {
    key.text().is_none_or(|text| seen.insert(text.to_owned()))
}
