//! `weir admin overrides`.

use serde_json::json;

use crate::cli::Exit;
use crate::cli::client::connection::Admin;
use crate::cli::client::output::{Format, print_rows, progress};
use crate::proto::v1;

pub async fn list(admin: &mut Admin, domain: String, format: Format) -> Exit {
    let mut request = v1::ListOverridesRequest {
        domain,
        page_size: 10_000,
        page_token: String::new(),
    };
    let mut settings = Vec::new();
    let bar = progress("overrides:", None);
    loop {
        let page = admin.list_overrides(request.clone()).await?.into_inner();
        bar.inc(page.settings.len() as u64);
        settings.extend(
            page.settings
                .into_iter()
                .map(|own| (own.target, own.name, own.value)),
        );
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            break;
        }
    }
    drop(bar);
    settings.sort_unstable();
    let row = |(subject, name, value)| json!({ "subject": subject, "name": name, "value": value });
    print_rows(
        format,
        &["subject", "name", "value"].map(String::from),
        settings.into_iter().map(row),
    )
}
