//! `weir records`, which prints the ledger's records, each with a cursor to go on from.

use std::io::Write;
use std::process::ExitCode;

use super::connection::{LARGEST_REPLY, WithToken};
use crate::cli::exit::Exit;
use crate::proto::v1::weir_client::WeirClient;
use crate::proto::{v1, v1_json};

#[derive(clap::Args)]
pub struct Args {
    /// Only this domain
    domain: Option<String>,
    /// That of the last line that has been dealt with [default: the oldest record]
    #[arg(long)]
    cursor: Option<String>,
    /// Start after the newest record
    #[arg(long, conflicts_with = "cursor")]
    from_now: bool,
    /// Wait for further records
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    server: WithToken,
}

pub async fn run(args: Args) -> Exit {
    let mut cursor = args.cursor.unwrap_or_default();
    let request = v1::ReadLedgerRequest {
        cursor: cursor.clone(),
        from_now: args.from_now,
        domain: args.domain.unwrap_or_default(),
        follow: args.follow,
    };
    let mut client =
        WeirClient::new(args.server.connect().await?).max_decoding_message_size(LARGEST_REPLY);
    let mut updates = client.read_ledger(request).await?.into_inner();
    let mut out = std::io::BufWriter::new(std::io::stdout());
    while let Some(update) = updates.message().await? {
        for (index, record) in update.records.iter().enumerate() {
            // The server gives one cursor for a whole update. A reader that stops before its last
            // record must read that update again, so the earlier ones get the previous cursor.
            let is_last = index + 1 == update.records.len();
            let resume_from = if is_last { &update.cursor } else { &cursor };
            let mut line = v1_json("LedgerRecord", record);
            line["cursor"] = resume_from.as_str().into();
            writeln!(out, "{line}")?;
        }
        // With `--follow`, the next update may be long in coming.
        out.flush()?;
        cursor = update.cursor;
    }
    Ok(ExitCode::SUCCESS)
}
