//! Lists as they are written in one piece of text.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::json;

/// The most items that a policy may allow in a list.
pub const MOST_ITEMS: usize = 10_000;
/// The most bytes in a list, which must fit in a receipt.
pub const LONGEST_LIST: usize = 128 << 10;

/// Returns the entries of a JSON array, or else the pieces between separators that are not empty.
/// Returns `None` if the text is too long, or starts with `[` but is no array of scalars.
pub fn split(text: &[u8], separator: u8) -> Option<Vec<Cow<'_, [u8]>>> {
    if text.len() > LONGEST_LIST {
        return None;
    }
    if text.trim_ascii_start().starts_with(b"[") {
        let items: Vec<&RawValue> = serde_json::from_slice(text).ok()?;
        return items.into_iter().map(json::scalar).collect();
    }
    let entries = text
        .split(|byte| *byte == separator)
        .map(<[u8]>::trim_ascii);
    Some(
        entries
            .filter(|entry| !entry.is_empty())
            .map(Cow::Borrowed)
            .collect(),
    )
}

/// Writes a JSON array, which [`split`] reads back whatever the separator is.
pub fn join<'i>(items: impl Iterator<Item = Cow<'i, [u8]>>) -> Vec<u8> {
    let items: serde_json::Value = items
        .map(|item| String::from_utf8_lossy(&item).into_owned())
        .collect();
    items.to_string().into()
}
