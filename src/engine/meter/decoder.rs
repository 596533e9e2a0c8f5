//! Undoes a body's `Content-Encoding`, piece by piece.

use std::io::{self, Write};

use brotli_decompressor::DecompressorWriter as BrotliDecoder;
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use zstd::stream::write::Decoder as ZstdDecoder;

/// How many decoded bytes brotli gathers before it passes them on.
const BROTLI_BUFFER: usize = 32 << 10;
/// A zstd stream may make its decoder keep 16 MiB, as a brotli stream may. HTTP allows only half that.
const ZSTD_WINDOW_BITS: u32 = 24;

/// How a body is encoded.
#[derive(Clone, Copy, PartialEq)]
pub enum Coding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
    Zstd,
    /// Servers also write things such as `utf-8` here, so such a body is tried as it is.
    Unknown,
}

impl Coding {
    /// The coding that the values of `Content-Encoding` name. Several together are unknown.
    pub fn of<'h>(values: impl Iterator<Item = &'h [u8]>) -> Self {
        let mut found = Self::Identity;
        for name in values.flat_map(|value| value.split(|byte| *byte == b',')) {
            let coding = match &name.trim_ascii().to_ascii_lowercase()[..] {
                b"" | b"identity" => continue,
                b"gzip" | b"x-gzip" => Self::Gzip,
                b"deflate" => Self::Deflate,
                b"br" => Self::Brotli,
                b"zstd" => Self::Zstd,
                _ => return Self::Unknown,
            };
            if found != Self::Identity {
                return Self::Unknown;
            }
            found = coding;
        }
        found
    }
}

/// Decodes what it is fed, and writes the result to a `W`.
pub enum Decoder<W: Write> {
    Identity(W),
    Gzip(Box<MultiGzDecoder<W>>),
    Zlib(Box<ZlibDecoder<W>>),
    /// Some servers send `deflate` without the zlib wrapping that it should have.
    BareDeflate(Box<DeflateDecoder<W>>),
    Brotli(Box<BrotliDecoder<Counted<W>>>),
    Zstd(Box<ZstdDecoder<'static, W>>),
}

impl<W: Write> Decoder<W> {
    /// `first_byte` is the body's, which must then be fed like the rest.
    pub fn new(coding: Coding, first_byte: u8, output: W) -> io::Result<Self> {
        // A zlib stream names its method, which is always 8, in its first four bits.
        let is_zlib = first_byte & 0x0f == 8;
        Ok(match coding {
            Coding::Identity | Coding::Unknown => Self::Identity(output),
            Coding::Gzip => Self::Gzip(MultiGzDecoder::new(output).into()),
            Coding::Deflate if is_zlib => Self::Zlib(ZlibDecoder::new(output).into()),
            Coding::Deflate => Self::BareDeflate(DeflateDecoder::new(output).into()),
            Coding::Brotli => {
                let counted = Counted { output, bytes: 0 };
                Self::Brotli(BrotliDecoder::new(counted, BROTLI_BUFFER).into())
            }
            Coding::Zstd => {
                let mut decoder = ZstdDecoder::new(output)?;
                decoder.window_log_max(ZSTD_WINDOW_BITS)?;
                Self::Zstd(decoder.into())
            }
        })
    }

    /// Decodes the next piece.
    pub fn feed(&mut self, bytes: &[u8]) -> io::Result<()> {
        let decoder: &mut dyn Write = match self {
            Self::Identity(output) => output,
            Self::Gzip(decoder) => decoder,
            Self::Zlib(decoder) => decoder,
            Self::BareDeflate(decoder) => decoder,
            Self::Brotli(decoder) => return feed_brotli(decoder, bytes),
            Self::Zstd(decoder) => decoder,
        };
        let written = decoder.write_all(bytes);
        // A decoder holds output back until it is flushed, and no more may come.
        let flushed = decoder.flush();
        written.and(flushed)
    }

    pub fn output(&self) -> &W {
        match self {
            Self::Identity(output) => output,
            Self::Gzip(decoder) => decoder.get_ref(),
            Self::Zlib(decoder) => decoder.get_ref(),
            Self::BareDeflate(decoder) => decoder.get_ref(),
            Self::Brotli(decoder) => &decoder.get_ref().output,
            Self::Zstd(decoder) => decoder.get_ref(),
        }
    }

    pub fn output_mut(&mut self) -> &mut W {
        match self {
            Self::Identity(output) => output,
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Zlib(decoder) => decoder.get_mut(),
            Self::BareDeflate(decoder) => decoder.get_mut(),
            Self::Brotli(decoder) => &mut decoder.get_mut().output,
            Self::Zstd(decoder) => decoder.get_mut(),
        }
    }
}

/// Once its input has run out, brotli gives only one buffer for each write, flushed or not.
fn feed_brotli<W: Write>(decoder: &mut BrotliDecoder<Counted<W>>, bytes: &[u8]) -> io::Result<()> {
    let mut before = decoder.get_ref().bytes;
    decoder.write_all(bytes)?;
    while decoder.get_ref().bytes > before {
        before = decoder.get_ref().bytes;
        let _nothing_taken = decoder.write(&[])?;
    }
    Ok(())
}

/// Counts the bytes on their way to `output`.
pub struct Counted<W> {
    output: W,
    bytes: u64,
}

impl<W: Write> Write for Counted<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.output.write(bytes)?;
        self.bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
