//! Content encodings, written and read a piece at a time.

use std::cell::RefCell;
use std::io::{self, Write};
use std::rc::Rc;

use flate2::Compression;
use flate2::write::{GzDecoder, GzEncoder, ZlibDecoder, ZlibEncoder};

const BROTLI_BUFFER: usize = 32 << 10;
const BROTLI_QUALITY: u32 = 2;
const BROTLI_WINDOW_BITS: u32 = 18;

/// A response's `content-encoding`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Encoding {
    Identity,
    Gzip,
    Deflate,
    Brotli,
    Zstd,
    /// One that only the audit's client and back end know.
    Private,
}

impl Encoding {
    pub const ALL: [Self; 6] = [
        Self::Identity,
        Self::Gzip,
        Self::Deflate,
        Self::Brotli,
        Self::Zstd,
        Self::Private,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::Deflate => "deflate",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
            Self::Private => "x-inverted",
        }
    }

    pub fn encoder(self) -> Coder {
        let output = Output::default();
        let sink = output.clone();
        let writer: Box<dyn Write> = match self {
            Self::Identity => Box::new(sink),
            Self::Gzip => Box::new(GzEncoder::new(sink, Compression::fast())),
            Self::Deflate => Box::new(ZlibEncoder::new(sink, Compression::fast())),
            Self::Brotli => Box::new(brotli::CompressorWriter::new(
                sink,
                BROTLI_BUFFER,
                BROTLI_QUALITY,
                BROTLI_WINDOW_BITS,
            )),
            Self::Zstd => Box::new(zstd::Encoder::new(sink, 1).unwrap().auto_finish()),
            Self::Private => Box::new(Inverter(sink)),
        };
        Coder { writer, output }
    }

    pub fn decoder(self) -> Coder {
        let output = Output::default();
        let sink = output.clone();
        let writer: Box<dyn Write> = match self {
            Self::Identity => Box::new(sink),
            Self::Gzip => Box::new(GzDecoder::new(sink)),
            Self::Deflate => Box::new(ZlibDecoder::new(sink)),
            Self::Brotli => Box::new(brotli::DecompressorWriter::new(sink, BROTLI_BUFFER)),
            Self::Zstd => Box::new(zstd::stream::write::Decoder::new(sink).unwrap()),
            Self::Private => Box::new(Inverter(sink)),
        };
        Coder { writer, output }
    }
}

/// An encoder or a decoder.
pub struct Coder {
    writer: Box<dyn Write>,
    output: Output,
}

impl Coder {
    /// Returns all that `bytes` come to, and holds nothing back.
    pub fn convert(&mut self, bytes: &[u8]) -> io::Result<Vec<u8>> {
        self.writer.write_all(bytes)?;
        self.writer.flush()?;
        let mut converted = Vec::new();
        while !self.output.0.borrow().is_empty() {
            converted.extend(self.output.0.take());
            // Even when flushed, brotli's decoder gives out no more than one buffer for each write.
            let _ = self.writer.write(&[]);
        }
        Ok(converted)
    }

    /// Returns what the last `bytes` come to, with the encoding's own ending.
    pub fn finish(mut self, bytes: &[u8]) -> Vec<u8> {
        self.writer.write_all(bytes).unwrap();
        drop(self.writer);
        self.output.0.take()
    }
}

/// A buffer that can be emptied while a writer owns it.
#[derive(Clone, Default)]
struct Output(Rc<RefCell<Vec<u8>>>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Inverts every bit, which both encodes and decodes [`Encoding::Private`].
struct Inverter(Output);

impl Write for Inverter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let inverted: Vec<u8> = bytes.iter().map(|byte| !byte).collect();
        self.0.write(&inverted)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
