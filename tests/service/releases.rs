//! What was written against a release keeps working. The files under `tests/fixtures/release-*`
//! are that release's own, and never change.

use std::fs;

use crate::support::weir::{run, texts};

const RELEASE: &str = "tests/fixtures/release-0.1";

#[test]
fn the_released_policies_give_the_released_answers() {
    let answers: Vec<_> = fs::read_dir(format!("{RELEASE}/answers")).unwrap().flatten().collect();
    assert_eq!(answers.len(), 6);
    for file in answers {
        let policies = format!("{RELEASE}/policies");
        let cases = format!("{policies}/cases/{}", file.file_name().display());
        let (code, out, errors) = texts(run(&["simulate", "--policy", &policies, &cases]));
        assert_eq!((code, &*errors), (0, ""), "{cases}");
        assert_eq!(out, fs::read_to_string(file.path()).unwrap(), "{cases}");
    }
}
