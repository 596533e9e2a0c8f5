//! Runs the tutorial as it is written.

use crate::{DEFAULT_PORTS, shell};

/// The contents of each block of this language.
fn blocks(language: &str) -> Vec<&'static str> {
    let fenced = include_str!("../../docs/tutorial.md")
        .split("```")
        .skip(1)
        .step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

#[test]
fn every_command_works_and_prints_what_the_page_shows() {
    let _ports = DEFAULT_PORTS.lock();
    let folder = tempfile::tempdir().unwrap();
    let start = format!(
        "cd {}; PATH=$(dirname \"$WEIR\"):$PATH; export no_proxy=127.0.0.1; trap 'kill $(jobs -p) 2>/dev/null || true' EXIT",
        folder.path().display()
    );
    let printed = shell(&format!("{start}\n{}", blocks("sh").concat()));

    // `...` stands for what changes from run to run.
    let words = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let all = words(&printed);
    let shown = blocks("text");
    assert!(shown.len() > 4);
    let mut rest = all.as_str();
    for part in shown
        .iter()
        .flat_map(|block| block.lines())
        .flat_map(|line| line.split("..."))
    {
        rest = rest
            .split_once(&words(part))
            .unwrap_or_else(|| panic!("no `{part}` in\n{printed}"))
            .1;
    }
}
