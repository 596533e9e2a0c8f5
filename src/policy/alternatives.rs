//! Writes out the alternatives in a path or a source, so that `/{a, b}/c` gives `/a/c` and `/b/c`.

use std::ops::Range;

/// Every text that `text` stands for, in order. Braces may nest. It is an error if there are more
/// than `most`.
pub fn expand(text: &str, most: usize) -> Result<Vec<String>, String> {
    let mut done = Vec::new();
    // The next to be expanded is the last.
    let mut waiting = vec![text.to_owned()];
    while let Some(text) = waiting.pop() {
        let Some(group) = first_group(&text)? else {
            done.push(text);
            continue;
        };
        if done.len() + waiting.len() + group.choices.len() > most {
            return Err(format!("this has more than {most} alternatives"));
        }
        let before = &text[..group.braces.start];
        let after = &text[group.braces.end..];
        for choice in group.choices.into_iter().rev() {
            waiting.push(format!("{before}{}{after}", text[choice].trim()));
        }
    }
    Ok(done)
}

/// A pair of braces, as ranges of a text's bytes.
struct Group {
    braces: Range<usize>,
    /// What stands between its own commas.
    choices: Vec<Range<usize>>,
}

/// The first outermost braces that have a comma of their own. Any others are left to the caller, to
/// which they may name an attribute.
fn first_group(text: &str) -> Result<Option<Group>, &'static str> {
    let mut depth = 0usize;
    let mut open = 0;
    let mut choice_start = 0;
    let mut choices = Vec::new();
    for (at, byte) in text.bytes().enumerate() {
        match (byte, depth) {
            (b'{', 0) => {
                depth = 1;
                open = at;
                choice_start = at + 1;
            }
            (b'{', _) => depth += 1,
            (b',', 1) => {
                choices.push(choice_start..at);
                choice_start = at + 1;
            }
            (b'}', 1) if !choices.is_empty() => {
                choices.push(choice_start..at);
                return Ok(Some(Group {
                    braces: open..at + 1,
                    choices,
                }));
            }
            (b'}', _) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    if depth > 0 {
        return Err("`{` is not closed; inside YAML's { } or [ ], put this in quotes");
    }
    Ok(None)
}
