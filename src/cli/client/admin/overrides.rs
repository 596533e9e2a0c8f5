//! `weir admin overrides`, which lists the overrides and switches that are set at run time.

use serde_json::json;

use crate::cli::client::connection::{Admin, LARGEST_PAGE};
use crate::cli::client::output::{Format, print_rows, progress};
use crate::cli::exit::Exit;
use crate::proto::v1;

/// One row of the list. Rows sort by their fields, in this order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Override {
    subject: String,
    name: String,
    value: String,
}

pub async fn list(admin: &mut Admin, domain: String, format: Format) -> Exit {
    let mut overrides = fetch_all(admin, domain).await?;
    // The server's pages are in no useful order.
    overrides.sort_unstable();
    let columns = ["subject", "name", "value"].map(String::from);
    let rows = overrides
        .into_iter()
        .map(|row| json!({ "subject": row.subject, "name": row.name, "value": row.value }));
    print_rows(format, &columns, rows)
}

async fn fetch_all(admin: &mut Admin, domain: String) -> Result<Vec<Override>, tonic::Status> {
    let mut request = v1::ListOverridesRequest {
        domain,
        page_size: LARGEST_PAGE,
        page_token: String::new(),
    };
    let mut overrides = Vec::new();
    let bar = progress("overrides:", None);
    loop {
        let page = admin.list_overrides(request.clone()).await?.into_inner();
        bar.inc(page.settings.len() as u64);
        for listed in page.settings {
            overrides.push(Override {
                subject: listed.target,
                name: listed.name,
                value: listed.value,
            });
        }
        if page.next_page_token.is_empty() {
            return Ok(overrides);
        }
        request.page_token = page.next_page_token;
    }
}
