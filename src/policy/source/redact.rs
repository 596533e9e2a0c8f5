//! Takes a file's own text out of a message. One slip of indentation turns an API key into an
//! unknown name, and the server's log and status page must not repeat it.

use std::collections::HashSet;
use std::sync::LazyLock;

const HIDDEN: &str = "...";

/// Messages put whatever comes from the file between backticks, or in a list after `one of:`.
pub fn without_secrets(message: &str) -> String {
    let (message, list) = message
        .split_once("one of: ")
        .map_or((message, None), |(a, b)| (a, Some(b)));
    let quotes = || message.split('`').skip(1).step_by(2);
    let is_misspelling = message.contains("did you mean") && quotes().all(is_plain_word);
    let shown = |(index, part)| {
        if index % 2 == 0 || is_misspelling || is_language(part) {
            part
        } else {
            HIDDEN
        }
    };
    let message = message
        .split('`')
        .enumerate()
        .map(shown)
        .collect::<Vec<_>>()
        .join("`");
    match list {
        Some(list) => format!(
            "{message}one of: {}",
            if is_language(list) { list } else { HIDDEN }
        ),
        None => message,
    }
}

/// Such as `per_minute`. No usable key looks like this and is also close to a declared name.
fn is_plain_word(text: &str) -> bool {
    text.len() <= 20
        && text
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte == b'_')
}

/// Whether every word is one that the published schema has too.
fn is_language(text: &str) -> bool {
    static KNOWN: LazyLock<HashSet<&str>> =
        LazyLock::new(|| words(crate::policy::SCHEMA).collect());
    words(text).all(|word| KNOWN.contains(word))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
}
