//! The status page in Chromium. The screenshot is left in `target/status-page.png`.

use crate::shell;
use crate::support::{ADMIN_TOKEN, Weir, write};

const POLICY: &str = "
domain: users
attributes: { user: {}, endpoint: { type: path } }
limits: { life: { kind: allowance, by: user, limit: 100 } }
routes: { a: { path: /a } }
";

#[test]
fn the_page_shows_traffic_and_keeps_subjects_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "users.yaml", POLICY);
    let weir = Weir::start(&[
        "--policy",
        "policies/per-key.yaml",
        "--policy",
        "policies/credits.yaml",
        "--policy",
        "policies/json-rpc.yaml",
        "--policy",
        &policy,
        "--admin-token",
        ADMIN_TOKEN,
    ]);
    // A misspelt key, so that the page has a refused reload to show.
    write(&folder, "users.yaml", format!("{POLICY}limtis: {{}}"));
    weir.command("admin set credits api_key=k tier=pro");
    shell(&format!(
        "node tests/ecosystem/monitoring/page.mjs http://{}/ {ADMIN_TOKEN} target/status-page.png",
        weir.http
    ));
}
