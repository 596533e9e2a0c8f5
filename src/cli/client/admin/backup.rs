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
use crate::cli::{Exit, Failure};
use crate::proto::v1;

const FORMAT: u32 = 1;
const LONGEST_LINE: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    WeirExport(u32),
    Data(String),
    Sha256(String),
}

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

/// Gives `each` the data, and fails unless the file is whole.
fn read_data(
    source: impl Read,
    mut each: impl FnMut(Vec<u8>) -> Result<(), String>,
) -> Result<(), String> {
    let mut source = crate::text::decoder(source).map_err(|error| error.to_string())?;
    let mut sum = Sha256::new();
    let mut has_begun = false;
    let mut has_ended = false;
    for number in 1.. {
        let mut text = Vec::new();
        let read = source
            .by_ref()
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut text);
        if read.map_err(|error| error.to_string())? == 0 {
            break;
        } else if text.trim_ascii().is_empty() {
            continue;
        }
        let damaged = || format!("it is cut short or damaged at line {number}");
        match (serde_json::from_slice(&text), has_begun, has_ended) {
            (Ok(Line::WeirExport(FORMAT)), false, _) => has_begun = true,
            (Ok(Line::WeirExport(2..)), false, _) => return Err("it is from a newer Weir".into()),
            (_, false, _) => break,
            (Ok(Line::Data(data)), _, false) => {
                let data = BASE64.decode(data).map_err(|_| damaged())?;
                sum.update(&data);
                each(data)?;
            }
            (Ok(Line::Sha256(own)), _, false) if own == hex::encode(sum.clone().finalize()) => {
                has_ended = true
            }
            (Ok(Line::Sha256(_)), _, false) => {
                return Err("it is damaged: its checksum is wrong".into());
            }
            _ => return Err(damaged()),
        }
    }
    match (has_begun, has_ended) {
        (false, _) => Err("it is not from `weir admin export`".into()),
        (_, false) => Err("it is cut short".into()),
        _ => Ok(()),
    }
}

trait Rereadable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Rereadable for T {}

/// A pipe can be read only once, so it is held in memory.
fn open(path: &Path) -> std::io::Result<Box<dyn Rereadable>> {
    let mut file = File::open(if path == "-" {
        Path::new("/dev/stdin")
    } else {
        path
    })?;
    if file.metadata()?.is_file() {
        return Ok(Box::new(file));
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(Box::new(std::io::Cursor::new(bytes)))
}

pub async fn import(admin: &mut Admin, path: &Path) -> Result<String, Failure> {
    let refuse = |why: String| format!("{}: {why}; nothing was imported", path.display());
    let mut file = open(path).map_err(|error| refuse(error.to_string()))?;
    let mut length = 0;
    let count = |data: Vec<u8>| {
        length += data.len() as u64;
        Ok(())
    };
    read_data(&mut file, count).map_err(refuse)?;
    file.rewind()?;

    let (sender, receiver) = tokio::sync::mpsc::channel(4);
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
    let imported = admin.import(ReceiverStream::new(receiver)).await;
    Ok(
        match imported
            .map_err(|status| format!("{}; importing again is safe", status.message()))?
            .into_inner()
        {
            v1::ImportResponse { repeated: true, .. } => {
                "this export was imported before; nothing has changed".into()
            }
            v1::ImportResponse {
                counters,
                overrides,
                records,
                ..
            } => {
                format!(
                    "imported {counters} counters and marks, {overrides} overrides and {records} records"
                )
            }
        },
    )
}
