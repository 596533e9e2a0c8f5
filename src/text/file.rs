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
