//! The one spelling of a path.

use std::borrow::Cow;

/// Drops the query string, and undoes the spellings that could dodge a route: a trailing or
/// doubled slash, dot segments and needless percent-escapes. `None` if it is over `longest` bytes.
pub fn normalize(raw: &[u8], longest: usize) -> Option<Cow<'_, [u8]>> {
    let path = raw.split(|byte| matches!(byte, b'?' | b'#')).next()?;
    (path.len() <= longest).then(|| plain(path).map_or_else(|| rewrite(path).into(), Cow::from))
}

/// As [`normalize`], if that only has to cut a slash off the end.
fn plain(path: &[u8]) -> Option<&[u8]> {
    let is_odd = |pair: &[u8]| matches!(pair, b"//" | b"/.");
    let is_plain = path.starts_with(b"/") && !path.contains(&b'%') && !path.windows(2).any(is_odd);
    is_plain.then(|| {
        path.strip_suffix(b"/")
            .filter(|rest| !rest.is_empty())
            .unwrap_or(path)
    })
}

fn rewrite(path: &[u8]) -> Vec<u8> {
    let decoded = decode_unreserved(path);
    let mut kept = vec![&b""[..]];
    for segment in segments(&decoded) {
        match segment {
            b"." => {}
            b".." => kept.truncate((kept.len() - 1).max(1)),
            _ => kept.push(segment),
        }
    }
    if kept.len() == 1 {
        b"/".to_vec()
    } else {
        kept.join(&b'/')
    }
}

pub fn decode_unreserved(mut path: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(path.len());
    while let [first, rest @ ..] = path {
        let mut byte = [0];
        let is_escape = *first == b'%'
            && rest
                .get(..2)
                .is_some_and(|digits| hex::decode_to_slice(digits, &mut byte).is_ok())
            && (byte[0].is_ascii_alphanumeric() || b"-._~".contains(&byte[0]));
        decoded.push(if is_escape { byte[0] } else { *first });
        path = if is_escape { &rest[2..] } else { rest };
    }
    decoded
}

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
