//! What `weir admin policy` prints.

use crate::cli::client::output::time;
use crate::proto::v1;

/// Describes the last reload, each domain, and the overrides that have lost their effect.
pub fn describe(loaded: &v1::GetPolicyResponse) -> String {
    let mut lines = vec![format!("loaded at {}", time(loaded.load_time))];
    for mistake in loaded.reload_error.lines() {
        lines.push(format!("refused since: {mistake}"));
    }
    for policy in &loaded.policies {
        lines.push(format!("\ndomain {}", policy.domain));
        for (name, digest) in &policy.files {
            lines.push(format!("  file {name} {digest}"));
        }
        for line in &policy.summary {
            lines.push(format!("  {line}"));
        }
        for v1::RuntimeSetting {
            target,
            name,
            value,
        } in &policy.settings
        {
            lines.push(format!("  set at run time for {target}: {name}={value}"));
        }
        // The server counts all the overrides, but sends only some.
        let hidden = (policy.settings_count as usize).saturating_sub(policy.settings.len());
        if hidden > 0 {
            lines.push(format!(
                "  and {hidden} more; `weir admin overrides` lists all"
            ));
        }
    }
    if loaded.orphans_count > 0 {
        lines.push(format!(
            "\n{} orphaned, and without effect; `weir admin clear-orphans` clears them",
            loaded.orphans_count
        ));
    }
    for orphan in &loaded.orphans {
        let v1::RuntimeSetting {
            target,
            name,
            value,
        } = orphan.setting.clone().unwrap_or_default();
        lines.push(format!(
            "  {} {target}: {name}={value}: {}",
            orphan.domain, orphan.reason
        ));
    }
    lines.join("\n")
}
