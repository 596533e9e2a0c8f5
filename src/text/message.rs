//! Pieces of error messages.

/// Comparing names takes time that grows with their number and their length, so both are bounded.
const MOST_CANDIDATES: usize = 1000;
const MOST_CHARACTERS_COMPARED: usize = 64;
/// The most names that a hint lists.
const MOST_LISTED: usize = 20;

/// Shortens a client's text and escapes its control characters, for a message or a terminal.
pub fn excerpt(bytes: &[u8]) -> String {
    const LONGEST: usize = 80;
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST)]);
    let ellipsis = if bytes.len() > LONGEST { "..." } else { "" };
    // Messages put such text between backticks, so it must have none of its own.
    format!("{}{ellipsis}", text.escape_debug()).replace('`', "'")
}

/// Makes a hint for an unknown name: "did you mean ...?" if one of `known` is near, or else a list
/// of them.
pub fn suggest<S: AsRef<str>>(given: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<S> = known.into_iter().take(MOST_CANDIDATES).collect();
    let given: String = given
        .to_lowercase()
        .chars()
        .take(MOST_CHARACTERS_COMPARED)
        .collect();
    let distance = |name: &str| strsim::damerau_levenshtein(&given, &name.to_lowercase());
    let names = known.iter().map(AsRef::as_ref);
    let Some(nearest) = names.clone().min_by_key(|name| distance(name)) else {
        return "none is declared".into();
    };
    // It counts as a misspelling if at most about a third of it is wrong.
    if distance(nearest) <= given.len().div_ceil(3) {
        return format!("did you mean `{nearest}`?");
    }
    let listed: Vec<_> = names.take(MOST_LISTED).collect();
    format!("expected one of: {}", listed.join(", "))
}
