//! What `weir admin policy` prints.

use crate::cli::client::output::time;
use crate::proto::v1;

pub fn describe(loaded: &v1::GetPolicyResponse) -> String {
    let mut lines = vec![format!("loaded at {}", time(loaded.load_time))];
    lines.extend(
        loaded
            .reload_error
            .lines()
            .map(|mistake| format!("refused since: {mistake}")),
    );
    for policy in &loaded.policies {
        lines.push(format!("\ndomain {}", policy.domain));
        lines.extend(
            policy
                .files
                .iter()
                .map(|(name, digest)| format!("  file {name} {digest}")),
        );
        lines.extend(policy.summary.iter().map(|line| format!("  {line}")));
        lines.extend(policy.settings.iter().map(|set| {
            format!(
                "  set at run time for {}: {}={}",
                set.target, set.name, set.value
            )
        }));
        let hidden = (policy.settings_count as usize).saturating_sub(policy.settings.len());
        lines.extend(
            (hidden > 0).then(|| format!("  and {hidden} more; `weir admin overrides` lists all")),
        );
    }
    if loaded.orphans_count > 0 {
        lines.push(format!(
            "\n{} orphaned, and without effect; `weir admin clear-orphans` clears them",
            loaded.orphans_count
        ));
    }
    for v1::Orphan {
        domain,
        setting,
        reason,
    } in &loaded.orphans
    {
        let v1::RuntimeSetting {
            target,
            name,
            value,
        } = setting.clone().unwrap_or_default();
        lines.push(format!("  {domain} {target}: {name}={value}: {reason}"));
    }
    lines.join("\n")
}
