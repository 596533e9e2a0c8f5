//! A response as the bytes that the back end writes: encoded, framed and split.

use super::dice::Dice;
use super::encoding::Encoding;
use super::script::{Pause, Response};

/// The writes that make up a response.
pub struct Wire {
    pub before_pause: Vec<Vec<u8>>,
    pub after_pause: Vec<Vec<u8>>,
    /// The `content-length`, unless the body is chunked.
    pub length: Option<usize>,
    /// The back end idles between its writes, so that each arrives alone.
    pub is_slow: bool,
}

impl Wire {
    /// Without `has_body`, only the head is sent, as it is for HEAD.
    pub fn draw(
        dice: &mut Dice,
        response: &Response,
        has_body: bool,
        encoding: Encoding,
        pause: Pause,
    ) -> Self {
        let body = response.body.as_bytes();
        // The encoder is flushed at the pause, so that exactly the bytes before it can be decoded.
        let mut encoder = encoding.encoder();
        let mut early = Vec::new();
        let mut rest = body;
        if let Pause::InBody(offset) = pause {
            early = encoder.convert(&body[..offset]).unwrap();
            rest = &body[offset..];
        }
        let late = encoder.finish(rest);

        // With a declared length, a pause after the last byte would come after the response's end.
        let must_chunk = matches!(pause, Pause::InBody(_)) && late.is_empty();
        let is_chunked = has_body && (must_chunk || dice.flip("is chunked"));
        let length = (!is_chunked).then_some(early.len() + late.len());
        let mut before_pause = vec![head(response, encoding, length)];
        let mut after_pause = Vec::new();
        if has_body {
            let cuts = dice.pick("splits", &[0, 2, 7, 40]);
            before_pause.extend(split(dice, &early, cuts, is_chunked));
            after_pause.extend(split(dice, &late, cuts, is_chunked));
        }
        if is_chunked {
            after_pause.push(b"0\r\n\r\n".to_vec());
        }
        if pause == Pause::BeforeHead {
            after_pause.splice(..0, before_pause.drain(..));
        }
        Self {
            before_pause,
            after_pause,
            length,
            is_slow: dice.flip("is slow"),
        }
    }
}

fn head(response: &Response, encoding: Encoding, length: Option<usize>) -> Vec<u8> {
    let mut lines = vec![
        format!("HTTP/1.1 {} X", response.status),
        "connection: close".into(),
    ];
    lines.extend(response.headers.iter().cloned());
    if encoding != Encoding::Identity {
        lines.push(format!("content-encoding: {}", encoding.name()));
    }
    match length {
        _ if matches!(response.status, 204 | 304) => {}
        Some(length) => lines.push(format!("content-length: {length}")),
        None => lines.push("transfer-encoding: chunked".into()),
    }
    (lines.join("\r\n") + "\r\n\r\n").into_bytes()
}

/// Splits `bytes` at up to `cuts` places, with no regard for what they mean.
fn split(dice: &mut Dice, bytes: &[u8], cuts: usize, is_chunked: bool) -> Vec<Vec<u8>> {
    let mut offsets = vec![0, bytes.len()];
    for _ in 0..cuts {
        offsets.push(dice.number(0..=bytes.len()));
    }
    offsets.sort_unstable();
    offsets.dedup();
    let mut pieces = Vec::new();
    for pair in offsets.windows(2) {
        let piece = &bytes[pair[0]..pair[1]];
        if is_chunked {
            let size = format!("{:x}\r\n", piece.len());
            pieces.push([size.as_bytes(), piece, b"\r\n"].concat());
        } else {
            pieces.push(piece.to_vec());
        }
    }
    pieces
}
