//! `weir admin`, whose commands inspect and change a running server.

mod backup;
mod load;
mod numbers;
mod overrides;
mod policy;
mod sheet;

use super::connection::WithToken;
use super::output::{Format, limit_table};
use super::subject::{Subject, entry};
use crate::cli::exit::Exit;
use crate::cli::print::{print, table};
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
    match args.command {
        Command::Set {
            domain,
            subject,
            values,
        } => {
            let request = v1::SetOverridesRequest {
                subject: Subject::with_one(domain, subject).message(),
                values: values
                    .into_iter()
                    .map(|entry| (entry.key, entry.value))
                    .collect(),
            };
            admin.set_overrides(request).await?;
            print("set")
        }
        Command::Clear {
            domain,
            subject,
            names,
        } => {
            let request = v1::ClearOverridesRequest {
                subject: Subject::with_one(domain, subject).message(),
                names,
            };
            let reply = admin.clear_overrides(request).await?.into_inner();
            if reply.cleared.is_empty() {
                print("nothing was set")
            } else {
                print("cleared")
            }
        }
        Command::Load(load) => print(load::load(&mut admin, load).await?),
        Command::Overrides { domain, format } => overrides::list(&mut admin, domain, format).await,
        Command::Export => backup::export(&mut admin).await,
        Command::Import { file } => print(backup::import(&mut admin, &file).await?),
        Command::ClearOrphans { domain } => {
            let request = v1::ClearOrphansRequest {
                domain: domain.unwrap_or_default(),
            };
            let reply = admin.clear_orphans(request).await?.into_inner();
            print(format!("cleared {}", reply.count))
        }
        Command::Grant {
            subject,
            limit,
            amount,
            id,
            lasts,
        } => {
            let request = v1::GrantRequest {
                subject: subject.message(),
                limit,
                amount,
                id,
                lasts_seconds: lasts.map(|lasts| lasts.as_secs() as i64),
            };
            let status = admin.grant(request).await?.into_inner();
            print(limit_table(&[status]))
        }
        Command::Reset { subject, limit } => {
            let request = v1::ResetCounterRequest {
                subject: subject.message(),
                limit,
            };
            let status = admin.reset_counter(request).await?.into_inner();
            print(limit_table(&[status]))
        }
        Command::Switch {
            domain,
            route,
            state,
        } => {
            let disabled = match state.as_str() {
                "disabled" => Some(true),
                "enabled" => Some(false),
                // That leaves `policy`. With no switch set, the file decides.
                _ => None,
            };
            let request = v1::SwitchRouteRequest {
                domain,
                route,
                disabled,
            };
            admin.switch_route(request).await?;
            print("switched")
        }
        Command::Top { domain, count } => {
            let request = v1::ListHeaviestRequest {
                domain: domain.unwrap_or_default(),
                count,
            };
            let reply = admin.list_heaviest(request).await?.into_inner();
            print(heaviest_table(reply.subjects))
        }
        Command::Policy { domain } => {
            let request = v1::GetPolicyRequest {
                domain: domain.unwrap_or_default(),
            };
            let reply = admin.get_policy(request).await?.into_inner();
            print(policy::describe(&reply))
        }
    }
}

/// What `weir admin top` prints.
fn heaviest_table(subjects: Vec<v1::SubjectTotals>) -> String {
    let heading = ["DOMAIN", "SUBJECT", "COST", "ALLOWED", "REFUSED"].map(String::from);
    let mut rows = vec![heading.to_vec()];
    for totals in subjects {
        rows.push(vec![
            totals.domain,
            totals.subject,
            totals.cost,
            totals.allowed.to_string(),
            totals.refused.to_string(),
        ]);
    }
    table(&rows)
}
