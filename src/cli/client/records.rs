//! `weir records`.

use std::io::Write;
use std::process::ExitCode;

use super::connection::WithToken;
use crate::cli::Exit;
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
        WeirClient::new(args.server.connect().await?).max_decoding_message_size(64 << 20);
    let mut updates = client.read_ledger(request).await?.into_inner();
    let mut out = std::io::BufWriter::new(std::io::stdout());
    while let Some(update) = updates.message().await? {
        for (record, count) in update.records.iter().zip(1..) {
            let mut line = v1_json("LedgerRecord", record);
            // Until an update's last record, going on means reading that update again.
            line["cursor"] = if count == update.records.len() {
                &*update.cursor
            } else {
                &cursor
            }
            .into();
            writeln!(out, "{line}")?;
        }
        out.flush()?;
        cursor = update.cursor;
    }
    Ok(ExitCode::SUCCESS)
}
