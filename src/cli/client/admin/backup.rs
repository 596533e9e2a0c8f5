//! `weir admin export` and `weir admin import`, and the file between them.
//!
//! The file is JSON Lines, so that it survives a shell that takes it for text: a line with the
//! format, lines of data in base64, and a line with the SHA-256 of that data.

use std::fs::File;
use std::io::{BufRead, BufWriter, IsTerminal, Read, Seek, Write};
use std::path::Path;
use std::process::ExitCode;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio_stream::wrappers::ReceiverStream;

use crate::cli::client::connection::Admin;
use crate::cli::client::output::progress;
use crate::cli::exit::{Exit, Failure};
use crate::proto::v1;

/// The version of the file's format.
const FORMAT: u32 = 1;
const LONGEST_LINE: u64 = 1 << 20;
/// How many lines of data an import reads ahead of the server.
const LINES_READ_AHEAD: usize = 4;

/// One line of the file.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    /// The first line, with the version of the format.
    WeirExport(u32),
    /// A piece of the server's export, in base64.
    Data(String),
    /// The last line, with the checksum of all the data in hexadecimal.
    Sha256(String),
}

/// Writes the server's whole state to standard output.
pub async fn export(admin: &mut Admin) -> Exit {
    if std::io::stdout().is_terminal() {
        return Err("send the export to a file: `weir admin export > backup.weir`".into());
    }
    let mut messages = admin.export(v1::ExportRequest {}).await?.into_inner();
    let mut out = BufWriter::new(std::io::stdout());
    let mut sum = Sha256::new();
    let mut write = |line: Line| writeln!(out, "{}", serde_json::json!(line));
    let bar = progress("bytes:", None);
    write(Line::WeirExport(FORMAT))?;
    while let Some(message) = messages.message().await? {
        sum.update(&message.data);
        bar.inc(message.data.len() as u64);
        write(Line::Data(BASE64.encode(message.data)))?;
    }
    write(Line::Sha256(hex::encode(sum.finalize())))?;
    out.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// How far the reading of a file has come.
enum Stage {
    BeforeFormat,
    InData,
    AfterChecksum,
}

/// Passes each piece of data to `each`, and fails unless the file is whole. That is known only at
/// the end, after `each` has had the data.
fn read_data(
    source: impl Read,
    mut each: impl FnMut(Vec<u8>) -> Result<(), String>,
) -> Result<(), String> {
    // A shell may have saved the export as UTF-16.
    let mut source = crate::text::decoder(source).map_err(|error| error.to_string())?;
    let mut sum = Sha256::new();
    let mut stage = Stage::BeforeFormat;
    for number in 1.. {
        let mut text = Vec::new();
        let length = source
            .by_ref()
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut text)
            .map_err(|error| error.to_string())?;
        if length == 0 {
            break;
        }
        if text.trim_ascii().is_empty() {
            continue;
        }
        let line = serde_json::from_slice(&text);
        let damaged = || format!("it is cut short or damaged at line {number}");
        match stage {
            Stage::BeforeFormat => match line {
                Ok(Line::WeirExport(FORMAT)) => stage = Stage::InData,
                Ok(Line::WeirExport(format)) if format > FORMAT => {
                    return Err("it is from a newer Weir".into());
                }
                _ => break,
            },
            Stage::InData => match line {
                Ok(Line::Data(data)) => {
                    let data = BASE64.decode(data).map_err(|_| damaged())?;
                    sum.update(&data);
                    each(data)?;
                }
                Ok(Line::Sha256(stated)) => {
                    if stated != hex::encode(sum.clone().finalize()) {
                        return Err("it is damaged: its checksum is wrong".into());
                    }
                    stage = Stage::AfterChecksum;
                }
                _ => return Err(damaged()),
            },
            Stage::AfterChecksum => return Err(damaged()),
        }
    }
    match stage {
        Stage::BeforeFormat => Err("it is not from `weir admin export`".into()),
        Stage::InData => Err("it is cut short".into()),
        Stage::AfterChecksum => Ok(()),
    }
}

/// A source that can be read twice: once to check it, and once to send it.
trait Rereadable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Rereadable for T {}

/// Opens a file, or standard input for `-`.
fn open(path: &Path) -> std::io::Result<Box<dyn Rereadable>> {
    let path = if path == "-" {
        Path::new("/dev/stdin")
    } else {
        path
    };
    let mut file = File::open(path)?;
    if file.metadata()?.is_file() {
        return Ok(Box::new(file));
    }
    // A pipe can be read only once, so it is held in memory.
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(Box::new(std::io::Cursor::new(bytes)))
}

/// Sends an export to the server, and returns what to tell the user.
pub async fn import(admin: &mut Admin, path: &Path) -> Result<String, Failure> {
    let refuse = |why: String| format!("{}: {why}; nothing was imported", path.display());
    let mut file = open(path).map_err(|error| refuse(error.to_string()))?;
    // The whole file is checked first, so that none of a damaged one reaches the server.
    let mut length = 0;
    let count = |data: Vec<u8>| {
        length += data.len() as u64;
        Ok(())
    };
    read_data(&mut file, count).map_err(refuse)?;
    file.rewind()?;

    let (sender, receiver) = tokio::sync::mpsc::channel(LINES_READ_AHEAD);
    let bar = progress("importing", Some(length));
    // If this fails, the server finds the data cut short and says so.
    std::thread::spawn(move || {
        read_data(file, |data| {
            bar.inc(data.len() as u64);
            sender
                .blocking_send(v1::ExportedBytes { data })
                .map_err(|error| error.to_string())
        })
    });
    let reply = admin
        .import(ReceiverStream::new(receiver))
        .await
        .map_err(|status| format!("{}; importing again is safe", status.message()))?
        .into_inner();
    if reply.repeated {
        return Ok("this export was imported before; nothing has changed".into());
    }
    Ok(format!(
        "imported {} counters and marks, {} overrides and {} records",
        reply.counters, reply.overrides, reply.records
    ))
}
