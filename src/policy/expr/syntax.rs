//! Parses an expression into an untyped tree.

use std::ops::Range;

use crate::policy::Ratio;
use crate::text::excerpt;

/// Parsing, checking and evaluating all recurse, so these two bound the stack that they need.
const MOST_TOKENS: usize = 512;
const DEEPEST_NESTING: usize = 32;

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

/// A node of the untyped tree, with its byte range in the source.
#[derive(Debug)]
pub struct Syntax<'s> {
    pub range: Range<usize>,
    pub form: Form<'s>,
}

/// What a node of the untyped tree is.
#[derive(Debug)]
pub enum Form<'s> {
    Number(Ratio),
    Text(&'s str),
    /// A name such as `depth` or `tier.burst`.
    Name(&'s str),
    List(Vec<Syntax<'s>>),
    /// An operator or a function with its operands. `?` is the conditional.
    Apply(&'s str, Vec<Syntax<'s>>),
}

pub fn parse(source: &str) -> Result<Syntax<'_>, Mistake> {
    // A number on its own may be written in ways that are no single token, such as `1,000` or
    // `7 days`. It needs a digit, so that an attribute called `day` is not taken for a duration.
    if let Some(number) = Ratio::parse_literal(source)
        && source.contains(|c: char| c.is_ascii_digit())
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
    let message = match parser.peek() {
        "" => return Ok(syntax),
        "and" | "or" => "write `&&` for and, `||` for or".into(),
        token => {
            let token = excerpt(token.as_bytes());
            format!("unexpected `{token}`; is an operator missing?")
        }
    };
    Err((parser.offset(), message))
}

/// Returns the byte range of each token.
fn tokenize(source: &str) -> Result<Vec<Range<usize>>, Mistake> {
    let mut tokens = Vec::new();
    let mut rest = source.trim_start();
    while let Some(first) = rest.chars().next() {
        let start = source.len() - rest.len();
        let length = token_length(first, rest).map_err(|message| (start, message))?;
        if tokens.len() == MOST_TOKENS {
            let message = format!("an expression has at most {MOST_TOKENS} tokens");
            return Err((start, message));
        }
        tokens.push(start..start + length);
        rest = rest[length..].trim_start();
    }
    Ok(tokens)
}

/// Measures the token at the start of `text`, whose first character is `first`.
fn token_length(first: char, text: &str) -> Result<usize, String> {
    // With the dot, `0.5` and `tier.burst` are each one token.
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '.';
    if is_word(first) {
        return Ok(text.find(|c| !is_word(c)).unwrap_or(text.len()));
    }
    if first == '"' || first == '\'' {
        let inside = text[1..].find(first).ok_or("this quote is not closed")?;
        // The token includes both quotes.
        return Ok(inside + 2);
    }
    if let Some(symbol) = SYMBOLS.iter().find(|symbol| text.starts_with(**symbol)) {
        return Ok(symbol.len());
    }
    let hint = match first {
        '=' => "; compare with `==`",
        // These are the curly quotes that word processors put in.
        '\u{2018}'..='\u{201f}' => "; use straight quotes",
        _ => "",
    };
    Err(format!("unexpected `{}`{hint}", first.escape_debug()))
}

/// A recursive-descent parser.
struct Parser<'s> {
    source: &'s str,
    tokens: Vec<Range<usize>>,
    /// The position in `tokens` of the first one that has not been read.
    next: usize,
    /// How many calls of [`Self::nested`] are under way.
    depth: usize,
}

type Parsed<'s> = Result<Syntax<'s>, Mistake>;

impl<'s> Parser<'s> {
    /// Returns the next token, or an empty string at the end.
    fn peek(&self) -> &'s str {
        self.tokens
            .get(self.next)
            .map_or("", |range| &self.source[range.clone()])
    }

    /// Returns where the next token starts in the source.
    fn offset(&self) -> usize {
        self.tokens
            .get(self.next)
            .map_or(self.source.len(), |range| range.start)
    }

    /// Moves past the next token if it is `token`, and returns whether it was.
    fn eat(&mut self, token: &str) -> bool {
        let found = self.peek() == token;
        if found {
            self.next += 1;
        }
        found
    }

    fn eat_one_of(&mut self, tokens: &[&str]) -> Option<&'s str> {
        let token = self.peek();
        if !tokens.contains(&token) {
            return None;
        }
        self.next += 1;
        Some(token)
    }

    fn expect(&mut self, token: &str) -> Result<(), Mistake> {
        if self.eat(token) {
            return Ok(());
        }
        // Inside `{ }`, YAML ends an unquoted value at the first comma, which cuts `max(1, n)` short.
        let hint = if self.peek().is_empty() {
            "; inside YAML's { }, quote an expression with commas"
        } else {
            ""
        };
        Err((self.offset(), format!("expected `{token}`{hint}")))
    }

    /// Makes a node that runs from `start` to the end of the last token that was read.
    fn ending_here(&self, start: usize, form: Form<'s>) -> Syntax<'s> {
        Syntax {
            range: start..self.tokens[self.next - 1].end,
            form,
        }
    }

    /// Runs `parse` one level deeper.
    fn nested(&mut self, parse: fn(&mut Self) -> Parsed<'s>) -> Parsed<'s> {
        if self.depth == DEEPEST_NESTING {
            return Err((
                self.offset(),
                format!("an expression nests at most {DEEPEST_NESTING} deep"),
            ));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    /// Parses a whole expression, since `? :` is the loosest operator.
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

    /// Parses a chain of the operators at `level` in [`LEVELS`], which group from the left.
    fn binary(&mut self, level: usize) -> Parsed<'s> {
        let Some(operators) = LEVELS.get(level) else {
            return self.operand();
        };
        let start = self.offset();
        let mut left = self.binary(level + 1)?;
        while let Some(operator) = self.eat_one_of(operators) {
            let right = self.binary(level + 1)?;
            left = self.ending_here(start, Form::Apply(operator, vec![left, right]));
        }
        Ok(left)
    }

    /// Parses a literal, a name, a call, a list, a negation or an expression in parentheses.
    fn operand(&mut self) -> Parsed<'s> {
        let start = self.offset();
        let token = self.peek();
        self.next += 1;
        let form = match token.as_bytes().first() {
            Some(b'(') => {
                let inner = self.nested(Self::conditional)?;
                self.expect(")")?;
                return Ok(inner);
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

    /// Parses expressions between commas, up to and including the token `close`.
    fn items(&mut self, close: &str) -> Result<Vec<Syntax<'s>>, Mistake> {
        let mut items = Vec::new();
        while self.peek() != close {
            items.push(self.nested(Self::conditional)?);
            if !self.eat(",") {
                break;
            }
        }
        self.expect(close)?;
        Ok(items)
    }
}
