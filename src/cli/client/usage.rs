//! `weir usage`, which shows every limit of one subject.

use super::connection::Server;
use super::output::limit_table;
use super::subject::Subject;
use crate::cli::exit::Exit;
use crate::cli::print::print;
use crate::proto::v1;
use crate::proto::v1::weir_client::WeirClient;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    subject: Subject,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

pub async fn run(args: Args) -> Exit {
    let request = v1::GetUsageRequest {
        subject: args.subject.message(),
    };
    let mut client = WeirClient::new(args.server.connect().await?);
    let usage = client.get_usage(request).await?.into_inner();
    if args.json {
        return print(crate::proto::v1_json("Usage", &usage));
    }
    let limits = limit_table(&usage.limits);
    let refused = usage.refusals_24h;
    let limited = usage.rate_limited_24h;
    print(format!(
        "{limits}\n\nrefused in the last 24 hours: {refused}, of which with 429: {limited}"
    ))
}
