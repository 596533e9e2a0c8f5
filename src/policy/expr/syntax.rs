//! Parses an expression into an untyped tree.

use std::ops::Range;

use crate::policy::Ratio;
use crate::text::excerpt;

const MOST_TOKENS: usize = 512;
const DEEPEST: usize = 32;

/// Binary operators from the loosest to the tightest.
const LEVELS: [&[&str]; 5] = [
    &["||"],
    &["&&"],
    &["==", "!=", "<=", ">=", "<", ">", "in"],
    &["+", "-"],
    &["*", "/", "%"],
];
/// Longer symbols come before their prefixes.
const SYMBOLS: [&str; 21] = [
    "||", "&&", "==", "!=", "<=", ">=", "<", ">", "+", "-", "*", "/", "%", "!", "?", ":", "(", ")",
    "[", "]", ",",
];

/// A byte offset in the source, and what is wrong there.
pub type Mistake = (usize, String);

#[derive(Debug)]
pub struct Syntax<'s> {
    pub range: Range<usize>,
    pub form: Form<'s>,
}

#[derive(Debug)]
pub enum Form<'s> {
    Number(Ratio),
    Text(&'s str),
    /// `depth` or `tier.burst`.
    Name(&'s str),
    List(Vec<Syntax<'s>>),
    /// An operator or a function with its operands. `?` is the conditional.
    Apply(&'s str, Vec<Syntax<'s>>),
}

pub fn parse(source: &str) -> Result<Syntax<'_>, Mistake> {
    if let Some(number) =
        Ratio::parse_literal(source).filter(|_| source.contains(|c: char| c.is_ascii_digit()))
    {
        return Ok(Syntax {
            range: 0..source.len(),
            form: Form::Number(number),
        });
    }
    let mut parser = Parser {
        source,
        tokens: tokenize(source)?,
        next: 0,
        depth: 0,
    };
    let syntax = parser.conditional()?;
    match parser.peek() {
        "" => Ok(syntax),
        "and" | "or" => Err((parser.offset(), "write `&&` for and, `||` for or".into())),
        token => Err((
            parser.offset(),
            format!(
                "unexpected `{}`; is an operator missing?",
                excerpt(token.as_bytes())
            ),
        )),
    }
}

fn tokenize(source: &str) -> Result<Vec<Range<usize>>, Mistake> {
    let mut tokens = Vec::new();
    let mut rest = source.trim_start();
    while let Some(first) = rest.chars().next() {
        let start = source.len() - rest.len();
        let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '.';
        let length = if is_word(first) {
            rest.find(|c| !is_word(c)).unwrap_or(rest.len())
        } else if first == '"' || first == '\'' {
            2 + rest[1..]
                .find(first)
                .ok_or((start, "this quote is not closed".into()))?
        } else if let Some(symbol) = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
            symbol.len()
        } else {
            let hint = match first {
                '=' => "; compare with `==`",
                '\u{2018}'..='\u{201f}' => "; use straight quotes",
                _ => "",
            };
            return Err((
                start,
                format!("unexpected `{}`{hint}", first.escape_debug()),
            ));
        };
        if tokens.len() == MOST_TOKENS {
            return Err((
                start,
                format!("an expression has at most {MOST_TOKENS} tokens"),
            ));
        }
        tokens.push(start..start + length);
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

struct Parser<'s> {
    source: &'s str,
    tokens: Vec<Range<usize>>,
    next: usize,
    depth: usize,
}

type Parsed<'s> = Result<Syntax<'s>, Mistake>;

impl<'s> Parser<'s> {
    /// Empty at the end.
    fn peek(&self) -> &'s str {
        self.tokens
            .get(self.next)
            .map_or("", |range| &self.source[range.clone()])
    }

    fn offset(&self) -> usize {
        self.tokens
            .get(self.next)
            .map_or(self.source.len(), |range| range.start)
    }

    fn eat(&mut self, token: &str) -> bool {
        let found = self.peek() == token;
        self.next += usize::from(found);
        found
    }

    fn expect(&mut self, token: &str) -> Result<(), Mistake> {
        let hint = if self.peek().is_empty() {
            "; inside YAML's { }, quote an expression with commas"
        } else {
            ""
        };
        if self.eat(token) {
            Ok(())
        } else {
            Err((self.offset(), format!("expected `{token}`{hint}")))
        }
    }

    fn ending_here(&self, start: usize, form: Form<'s>) -> Syntax<'s> {
        Syntax {
            range: start..self.tokens[self.next - 1].end,
            form,
        }
    }

    fn nested(&mut self, parse: fn(&mut Self) -> Parsed<'s>) -> Parsed<'s> {
        if self.depth == DEEPEST {
            return Err((
                self.offset(),
                format!("an expression nests at most {DEEPEST} deep"),
            ));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    fn conditional(&mut self) -> Parsed<'s> {
        let start = self.offset();
        let condition = self.binary(0)?;
        if !self.eat("?") {
            return Ok(condition);
        }
        let then = self.nested(Self::conditional)?;
        self.expect(":")?;
        let otherwise = self.nested(Self::conditional)?;
        Ok(self.ending_here(start, Form::Apply("?", vec![condition, then, otherwise])))
    }

    fn binary(&mut self, level: usize) -> Parsed<'s> {
        let Some(operators) = LEVELS.get(level) else {
            return self.operand();
        };
        let start = self.offset();
        let mut left = self.binary(level + 1)?;
        while let Some(operator) = operators.iter().find(|operator| self.eat(operator)) {
            let right = self.binary(level + 1)?;
            left = self.ending_here(start, Form::Apply(operator, vec![left, right]));
        }
        Ok(left)
    }

    fn operand(&mut self) -> Parsed<'s> {
        let start = self.offset();
        let token = self.peek();
        self.next += 1;
        let form = match token.as_bytes().first() {
            Some(b'(') => {
                let inner = self.nested(Self::conditional)?;
                return self.expect(")").map(|()| inner);
            }
            Some(b'[') => Form::List(self.items("]")?),
            Some(b'-' | b'!') if token.len() == 1 => {
                Form::Apply(token, vec![self.nested(Self::operand)?])
            }
            Some(b'"' | b'\'') => Form::Text(&token[1..token.len() - 1]),
            Some(b'0'..=b'9' | b'.') => Form::Number(
                Ratio::parse_literal(token)
                    .ok_or_else(|| (start, format!("`{token}` is not a number in range")))?,
            ),
            Some(b'a'..=b'z' | b'A'..=b'Z' | b'_') if self.eat("(") => {
                Form::Apply(token, self.items(")")?)
            }
            Some(b'a'..=b'z' | b'A'..=b'Z' | b'_') => Form::Name(token),
            _ => return Err((start, "expected a number, a name or `(`".into())),
        };
        Ok(self.ending_here(start, form))
    }

    fn items(&mut self, close: &str) -> Result<Vec<Syntax<'s>>, Mistake> {
        let mut items = Vec::new();
        while self.peek() != close {
            items.push(self.nested(Self::conditional)?);
            if !self.eat(",") {
                break;
            }
        }
        self.expect(close).map(|()| items)
    }
}
