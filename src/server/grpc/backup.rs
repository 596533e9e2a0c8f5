//! `Export` and `Import`: between a stream of messages and the engine, which blocks.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{BoxStream, StreamExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::proto::v1::{ExportedBytes, ImportResponse};
use crate::server::shared::{Shared, run_blocking};

const LARGEST_DATA: usize = 192 << 10;
/// The ledger stands still for a transfer, so a client cannot keep one waiting.
const LONGEST_STALL: Duration = Duration::from_secs(30);

type Message = Result<ExportedBytes, Status>;

struct Outgoing(mpsc::Sender<Message>, Handle);

impl Write for Outgoing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = bytes.len().min(LARGEST_DATA);
        let send = self.0.send(Ok(ExportedBytes {
            data: bytes[..length].into(),
        }));
        self.1
            .block_on(timeout(LONGEST_STALL, send))?
            .map_err(io::Error::other)?;
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Incoming(Streaming<ExportedBytes>, io::Cursor<Vec<u8>>, Handle);

impl Read for Incoming {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.1.position() == self.1.get_ref().len() as u64 {
            let next = self.2.block_on(timeout(LONGEST_STALL, self.0.message()))?;
            let Some(message) = next.map_err(io::Error::other)? else {
                return Ok(0);
            };
            self.1 = io::Cursor::new(message.data);
        }
        self.1.read(out)
    }
}

pub fn export(shared: Arc<Shared>) -> BoxStream<'static, Message> {
    let (sender, receiver) = mpsc::channel(4);
    let out = BufWriter::with_capacity(LARGEST_DATA, Outgoing(sender.clone(), Handle::current()));
    tokio::spawn(async move {
        let exported = run_blocking(move || crate::backup::export(&shared.limiter, out)).await;
        if let Err(status) = exported.and_then(|exported| Ok(exported?)) {
            let _ = sender.send(Err(status)).await;
        }
    });
    ReceiverStream::new(receiver).boxed()
}

pub async fn import(
    shared: Arc<Shared>,
    messages: Streaming<ExportedBytes>,
) -> Result<ImportResponse, Status> {
    let source = Incoming(messages, io::Cursor::default(), Handle::current());
    let imported = run_blocking(move || crate::backup::import(&shared.limiter, source)).await??;
    Ok(ImportResponse {
        repeated: imported.is_repeat,
        counters: imported.counters,
        overrides: imported.overrides,
        records: imported.records,
    })
}
