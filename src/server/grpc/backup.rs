//! `Export` and `Import`. A backup is written and read by code that blocks, so a stream of
//! messages is given to it as a `Write` or a `Read`.

use std::io::{self, BufWriter, Cursor, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{BoxStream, StreamExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::backup;
use crate::proto::v1::{ExportedBytes, ImportResponse};
use crate::server::shared::{Shared, run_blocking};

/// The most bytes of a backup that one message carries.
const LARGEST_DATA: usize = 192 << 10;
/// How many messages an export may be ahead of its client.
const MOST_WAITING_MESSAGES: usize = 4;
/// The ledger stands still for a transfer, so a client may keep one waiting only this long.
const LONGEST_STALL: Duration = Duration::from_secs(30);

type Message = Result<ExportedBytes, Status>;

/// Sends what is written to it to the client.
struct Outgoing {
    messages: mpsc::Sender<Message>,
    runtime: Handle,
}

impl Write for Outgoing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = bytes.len().min(LARGEST_DATA);
        let message = ExportedBytes {
            data: bytes[..length].into(),
        };
        let send = timeout(LONGEST_STALL, self.messages.send(Ok(message)));
        self.runtime.block_on(send)?.map_err(io::Error::other)?;
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Reads what the client sends.
struct Incoming {
    messages: Streaming<ExportedBytes>,
    /// The data of the latest message, and how much of it has been read.
    current: Cursor<Vec<u8>>,
    runtime: Handle,
}

impl Read for Incoming {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        // A message may be empty, and reading nothing from it would look like the end.
        while self.current.position() == self.current.get_ref().len() as u64 {
            let receive = timeout(LONGEST_STALL, self.messages.message());
            let received = self.runtime.block_on(receive)?;
            let Some(message) = received.map_err(io::Error::other)? else {
                return Ok(0);
            };
            self.current = Cursor::new(message.data);
        }
        self.current.read(out)
    }
}

/// Starts an export, and returns its messages. If it fails, the last of them is the error.
pub fn export(shared: Arc<Shared>) -> BoxStream<'static, Message> {
    let (sender, receiver) = mpsc::channel(MOST_WAITING_MESSAGES);
    let outgoing = Outgoing {
        messages: sender.clone(),
        runtime: Handle::current(),
    };
    let out = BufWriter::with_capacity(LARGEST_DATA, outgoing);
    tokio::spawn(async move {
        let status = match run_blocking(move || backup::export(&shared.limiter, out)).await {
            Ok(Ok(_)) => return,
            Ok(Err(error)) => error.into(),
            Err(status) => status,
        };
        // Sending fails only if the client has gone.
        let _ = sender.send(Err(status)).await;
    });
    ReceiverStream::new(receiver).boxed()
}

/// Imports the backup that the client sends.
pub async fn import(
    shared: Arc<Shared>,
    messages: Streaming<ExportedBytes>,
) -> Result<ImportResponse, Status> {
    let source = Incoming {
        messages,
        current: Cursor::default(),
        runtime: Handle::current(),
    };
    let imported = run_blocking(move || backup::import(&shared.limiter, source)).await??;
    Ok(ImportResponse {
        repeated: imported.is_repeat,
        counters: imported.counters,
        overrides: imported.overrides,
        records: imported.records,
    })
}
