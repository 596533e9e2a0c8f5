//! Takes a file's own text out of a message. One slip of indentation turns an API key into an
//! unknown name, and the server's log and status page must not repeat it.

use std::collections::HashSet;
use std::sync::LazyLock;

const HIDDEN: &str = "...";
const LIST_START: &str = "one of: ";
const LONGEST_PLAIN_WORD: usize = 20;

/// Hides what `message` may quote from a file. This relies on messages putting all such text
/// between backticks, or in a list after `one of:`.
pub fn without_secrets(message: &str) -> String {
    let Some((sentence, list)) = message.split_once(LIST_START) else {
        return hide_quotes(message);
    };
    let list = if is_in_schema(list) { list } else { HIDDEN };
    format!("{}{LIST_START}{list}", hide_quotes(sentence))
}

fn hide_quotes(message: &str) -> String {
    // Every second part lies between backticks.
    let mut parts: Vec<&str> = message.split('`').collect();
    let mut quotes = parts.iter().skip(1).step_by(2);
    // No usable API key is a plain word and also close to a declared name.
    if message.contains("did you mean") && quotes.all(|quote| is_plain_word(quote)) {
        return message.into();
    }
    for quote in parts.iter_mut().skip(1).step_by(2) {
        if !is_in_schema(quote) {
            *quote = HIDDEN;
        }
    }
    parts.join("`")
}

/// Whether `text` is a short name in lower case, such as `per_minute`.
fn is_plain_word(text: &str) -> bool {
    text.len() <= LONGEST_PLAIN_WORD
        && text
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte == b'_')
}

/// Whether every word of `text` is in the published schema too, and so is no secret.
fn is_in_schema(text: &str) -> bool {
    static KNOWN: LazyLock<HashSet<&str>> =
        LazyLock::new(|| words(crate::policy::SCHEMA).collect());
    words(text).all(|word| KNOWN.contains(word))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
}
