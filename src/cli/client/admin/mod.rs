//! `weir admin`.

mod backup;
mod load;
mod overrides;
mod policy;
mod sheet;

use super::connection::WithToken;
use super::output::{Format, limit_table};
use super::subject::{Subject, entry};
use crate::cli::{Exit, print, table};
use crate::proto::v1;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    server: WithToken,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Set a subject's tier or another override: `set my-api api_key=K tier=pro tier.per_minute=900`
    Set {
        domain: String,
        #[arg(value_name = "ATTRIBUTE=VALUE", value_parser = entry)]
        subject: v1::Entry,
        #[arg(value_name = "NAME=VALUE", value_parser = entry, required = true)]
        values: Vec<v1::Entry>,
    },
    /// Clear the named overrides of a subject, or all of them
    Clear {
        domain: String,
        #[arg(value_name = "ATTRIBUTE=VALUE", value_parser = entry)]
        subject: v1::Entry,
        names: Vec<String>,
    },
    /// Set many subjects' overrides from CSV or JSON Lines. Nothing is set if any line is wrong
    Load(load::Load),
    /// List the overrides and switches that are set at run time
    Overrides {
        domain: String,
        #[arg(long, value_enum, default_value = "table", ignore_case = true)]
        format: Format,
    },
    /// Write the whole state to standard output: counters, overrides and the ledger
    Export,
    /// Load an export into this server's store
    Import { file: std::path::PathBuf },
    /// Clear the overrides and switches that a change of policy has left without effect
    ClearOrphans { domain: Option<String> },
    /// Grant credit on one limit
    Grant {
        #[command(flatten)]
        subject: Subject,
        #[arg(long)]
        limit: String,
        #[arg(long)]
        amount: String,
        /// A payment's id, say. Within 90 days, the same one grants once
        #[arg(long, default_value = "", hide_default_value = true)]
        id: String,
        /// For a balance: how long this top-up lasts [default: as the policy says]
        #[arg(long, value_name = "DURATION", value_parser = crate::policy::duration_flag)]
        lasts: Option<std::time::Duration>,
    },
    /// Reset one counter, or lift a ban
    Reset {
        #[command(flatten)]
        subject: Subject,
        /// Not needed for a descriptors file
        #[arg(long, default_value = "", hide_default_value = true)]
        limit: String,
    },
    /// Flip a route's kill switch; `policy` hands it back to the file
    Switch {
        domain: String,
        route: String,
        #[arg(value_parser = ["disabled", "enabled", "policy"])]
        state: String,
    },
    /// List the subjects that were charged most in the last five to ten minutes
    Top {
        domain: Option<String>,
        #[arg(long, default_value_t = 20)]
        count: u32,
    },
    /// Show the loaded policies, and what is set at run time
    Policy { domain: Option<String> },
}

pub async fn run(args: Args) -> Exit {
    let mut admin = args.server.admin().await?;
    let one = |domain, entry| {
        Subject {
            domain,
            attributes: vec![entry],
        }
        .message()
    };
    print(match args.command {
        Command::Set {
            domain,
            subject,
            values,
        } => {
            let values = values
                .into_iter()
                .map(|entry| (entry.key, entry.value))
                .collect();
            admin
                .set_overrides(v1::SetOverridesRequest {
                    subject: one(domain, subject),
                    values,
                })
                .await
                .map(|_| "set".into())?
        }
        Command::Clear {
            domain,
            subject,
            names,
        } => {
            let request = v1::ClearOverridesRequest {
                subject: one(domain, subject),
                names,
            };
            match &admin.clear_overrides(request).await?.get_ref().cleared[..] {
                [] => "nothing was set".into(),
                _ => "cleared".into(),
            }
        }
        Command::Load(load) => load::load(&mut admin, load).await?,
        Command::Overrides { domain, format } => {
            return overrides::list(&mut admin, domain, format).await;
        }
        Command::Export => return backup::export(&mut admin).await,
        Command::Import { file } => backup::import(&mut admin, &file).await?,
        Command::ClearOrphans { domain } => {
            let request = v1::ClearOrphansRequest {
                domain: domain.unwrap_or_default(),
            };
            format!(
                "cleared {}",
                admin.clear_orphans(request).await?.get_ref().count
            )
        }
        Command::Grant {
            subject,
            limit,
            amount,
            id,
            lasts,
        } => {
            let lasts_seconds = lasts.map(|lasts| lasts.as_secs() as i64);
            let request = v1::GrantRequest {
                subject: subject.message(),
                limit,
                amount,
                id,
                lasts_seconds,
            };
            limit_table(&[admin.grant(request).await?.into_inner()])
        }
        Command::Reset { subject, limit } => limit_table(&[admin
            .reset_counter(v1::ResetCounterRequest {
                subject: subject.message(),
                limit,
            })
            .await?
            .into_inner()]),
        Command::Switch {
            domain,
            route,
            state,
        } => {
            let disabled = (state != "policy").then_some(state == "disabled");
            admin
                .switch_route(v1::SwitchRouteRequest {
                    domain,
                    route,
                    disabled,
                })
                .await
                .map(|_| "switched".into())?
        }
        Command::Top { domain, count } => {
            let top = admin
                .list_heaviest(v1::ListHeaviestRequest {
                    domain: domain.unwrap_or_default(),
                    count,
                })
                .await?
                .into_inner();
            let row = |row: v1::SubjectTotals| {
                vec![
                    row.domain,
                    row.subject,
                    row.cost,
                    row.allowed.to_string(),
                    row.refused.to_string(),
                ]
            };
            let heading = ["DOMAIN", "SUBJECT", "COST", "ALLOWED", "REFUSED"]
                .map(String::from)
                .to_vec();
            table(
                &[heading]
                    .into_iter()
                    .chain(top.subjects.into_iter().map(row))
                    .collect::<Vec<_>>(),
            )
        }
        Command::Policy { domain } => policy::describe(
            admin
                .get_policy(v1::GetPolicyRequest {
                    domain: domain.unwrap_or_default(),
                })
                .await?
                .get_ref(),
        ),
    })
}
