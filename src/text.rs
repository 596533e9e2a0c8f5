//! Reads text files as people save them: UTF-8 or UTF-16, with or without a byte-order mark.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Transcodes UTF-16 and drops a byte-order mark. Other bytes pass as they are.
pub fn decoder(source: impl Read) -> io::Result<impl BufRead> {
    let mut source = BufReader::new(source);
    let encoding = match source.fill_buf()? {
        [0, 0, 0xfe, 0xff, ..] | [0xff, 0xfe, 0, 0, ..] => {
            return Err(io::Error::other("the file is UTF-32; save it as UTF-8"));
        }
        [1..0x80, 0, ..] => Some(UTF_16LE),
        [0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut builder = DecodeReaderBytesBuilder::new();
    Ok(BufReader::new(
        builder
            .encoding(encoding)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(source),
    ))
}

/// Reads a whole file of at most `limit` bytes, with `\n` for every line ending.
pub fn read_file(path: &Path, limit: usize) -> io::Result<String> {
    let mut bytes = Vec::new();
    decoder(File::open(path)?)?
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(io::Error::other(format!(
            "the file is larger than {limit} bytes"
        )));
    }
    to_text(bytes)
}

/// With `\n` for every line ending.
pub fn to_text(bytes: Vec<u8>) -> io::Result<String> {
    let text = String::from_utf8(bytes).map_err(|error| {
        let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        let line = 1 + before.iter().filter(|byte| **byte == b'\n').count();
        io::Error::other(format!(
            "line {line} is not UTF-8 or UTF-16; save the file as UTF-8"
        ))
    })?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Reads a certificate or a key. The error names the file.
pub fn read_pem(path: &Path) -> io::Result<Vec<u8>> {
    let named = |error| io::Error::other(format!("{}: {error}", path.display()));
    read_file(path, 1 << 20)
        .map(String::into_bytes)
        .map_err(named)
}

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

pub fn parse_flag(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 4]| {
        words
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text.trim()))
    };
    match (
        is_among(["true", "yes", "on", "1"]),
        is_among(["false", "no", "off", "0"]),
    ) {
        (false, false) => None,
        (is_true, _) => Some(is_true),
    }
}
