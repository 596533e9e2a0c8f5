//! Compares keys as the laxest back ends do.

/// Whether a back end might take `name` for `key`. Go's and .NET's readers ignore a key's case, and
/// Go's takes `ſ` for `s` too.
pub fn is_alike(name: &[u8], key: &str) -> bool {
    fn folded(text: &str) -> impl Iterator<Item = char> {
        text.chars()
            .flat_map(char::to_uppercase)
            .flat_map(char::to_lowercase)
    }
    if name.is_ascii() && key.is_ascii() {
        return name.eq_ignore_ascii_case(key.as_bytes());
    }
    str::from_utf8(name).is_ok_and(|name| folded(name).eq(folded(key)))
}
