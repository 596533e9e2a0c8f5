//! Pieces of error messages.

/// Shortens a client's text and escapes its control characters, for a message or a terminal.
pub fn excerpt(bytes: &[u8]) -> String {
    const LONGEST: usize = 80;
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST)]);
    let ellipsis = if bytes.len() > LONGEST { "..." } else { "" };
    // Backticks mark where such text starts and ends.
    format!("{}{ellipsis}", text.escape_debug()).replace('`', "'")
}

/// "did you mean ...?" for the nearest of `known`, or a list of them.
pub fn suggest<S: AsRef<str>>(given: &str, known: impl IntoIterator<Item = S>) -> String {
    let known: Vec<S> = known.into_iter().take(1000).collect();
    let given: String = given.to_lowercase().chars().take(64).collect();
    let distance = |name: &str| strsim::damerau_levenshtein(&given, &name.to_lowercase());
    let names = known.iter().map(AsRef::as_ref);
    match names.clone().min_by_key(|name| distance(name)) {
        None => "none is declared".into(),
        Some(name) if distance(name) <= given.len().div_ceil(3) => {
            format!("did you mean `{name}`?")
        }
        Some(_) => format!(
            "expected one of: {}",
            names.take(20).collect::<Vec<_>>().join(", ")
        ),
    }
}
