//! Reads text files as people save them: UTF-8 or UTF-16, with or without a byte-order mark.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// The most bytes in a file of certificates or a key.
const LARGEST_PEM: usize = 1 << 20;

/// Transcodes UTF-16 and drops a byte-order mark. Other bytes pass as they are.
pub fn decoder(source: impl Read) -> io::Result<impl BufRead> {
    let mut source = BufReader::new(source);
    let encoding = match source.fill_buf()? {
        // These are the byte-order marks of UTF-32. One starts as UTF-16's does, and would be
        // misread.
        [0, 0, 0xfe, 0xff, ..] | [0xff, 0xfe, 0, 0, ..] => {
            return Err(io::Error::other("the file is UTF-32; save it as UTF-8"));
        }
        // UTF-16 without a mark shows by the zero byte beside an ASCII character.
        [1..0x80, 0, ..] => Some(UTF_16LE),
        [0, 1..0x80, ..] => Some(UTF_16BE),
        _ => None,
    };
    let decoded = DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(source);
    Ok(BufReader::new(decoded))
}

/// Reads a whole file of at most `limit` bytes, with `\n` for every line ending.
pub fn read_file(path: &Path, limit: usize) -> io::Result<String> {
    let mut bytes = Vec::new();
    // One byte more than the limit is enough to tell that the file is too large.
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

/// Checks that `bytes` are UTF-8, and makes every line ending `\n`.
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
    read_file(path, LARGEST_PEM)
        .map(String::into_bytes)
        .map_err(named)
}
