//! The one spelling of a path.

use std::borrow::Cow;

/// Drops the query string, and undoes the spellings that could dodge a route: a trailing or
/// doubled slash, dot segments and needless percent-escapes. Returns `None` if the path is over
/// `longest` bytes.
pub fn normalize(raw: &[u8], longest: usize) -> Option<Cow<'_, [u8]>> {
    let path = raw.split(|byte| matches!(byte, b'?' | b'#')).next()?;
    if path.len() > longest {
        return None;
    }
    // A plain path is borrowed, which saves an allocation.
    if is_plain(path) {
        Some(Cow::Borrowed(without_trailing_slash(path)))
    } else {
        Some(Cow::Owned(rewrite(path)))
    }
}

/// Whether the path is sure to be normal already, but for a slash at its end.
fn is_plain(path: &[u8]) -> bool {
    let is_odd = |pair: &[u8]| matches!(pair, b"//" | b"/.");
    path.starts_with(b"/") && !path.contains(&b'%') && !path.windows(2).any(is_odd)
}

/// Cuts a slash off the end of any path but `/` itself.
fn without_trailing_slash(path: &[u8]) -> &[u8] {
    match path.strip_suffix(b"/") {
        Some(rest) if !rest.is_empty() => rest,
        _ => path,
    }
}

/// Builds the normal form of a path from its segments.
fn rewrite(path: &[u8]) -> Vec<u8> {
    // Decoding comes first, so that `%2e%2e` counts as `..`.
    let decoded = decode_unreserved(path);
    // The empty first segment gives the leading slash, and `..` never removes it.
    let mut kept = vec![&b""[..]];
    for segment in segments(&decoded) {
        match segment {
            b"." => {}
            b".." => {
                if kept.len() > 1 {
                    kept.pop();
                }
            }
            _ => kept.push(segment),
        }
    }
    if kept.len() == 1 {
        b"/".to_vec()
    } else {
        kept.join(&b'/')
    }
}

/// Decodes the escapes of characters that never need one (RFC 3986 calls them unreserved). Others
/// stay as they are, since `%2F` does not mean the same as `/`.
pub fn decode_unreserved(mut path: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(path.len());
    while let [first, rest @ ..] = path {
        if *first == b'%'
            && let Some((digits, after)) = rest.split_at_checked(2)
            && let Some(byte) = unreserved_byte(digits)
        {
            decoded.push(byte);
            path = after;
        } else {
            decoded.push(*first);
            path = rest;
        }
    }
    decoded
}

/// Returns the byte that two hex digits stand for, if it is an unreserved character.
fn unreserved_byte(digits: &[u8]) -> Option<u8> {
    let mut decoded = [0];
    hex::decode_to_slice(digits, &mut decoded).ok()?;
    let [byte] = decoded;
    (byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)).then_some(byte)
}

/// Yields the parts between slashes that are not empty.
pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    path.split(|byte| *byte == b'/')
        .filter(|segment| !segment.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_agree() {
        for raw in [
            "/v1/trades/",
            "/v1/trades?x=/..",
            "//v1/./trades",
            "/v1/x/%2e%2E/%74rades#y",
            "/../v1/trades",
            "v1/trades",
        ] {
            assert_eq!(
                *normalize(raw.as_bytes(), 99).unwrap(),
                *b"/v1/trades",
                "{raw}"
            );
        }
        assert_eq!(*normalize(b"/a%2Fb%", 99).unwrap(), *b"/a%2Fb%");
        assert_eq!(*normalize(b"/?x", 99).unwrap(), *b"/");
    }
}
