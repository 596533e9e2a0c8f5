//! What was written against a release keeps working. The files under `tests/fixtures/release-*`
//! are that release's own, and never change.

use std::fs;

use crate::support::envoy::Envoy;
use crate::support::weir::{run, texts};
use crate::support::{Weir, http, write};

const RELEASE_0_1: &str = "tests/fixtures/release-0.1";
const RELEASE_0_2: &str = "tests/fixtures/release-0.2";

#[test]
fn the_released_policies_give_the_released_answers() {
    let folder = tempfile::tempdir().unwrap();
    for (release, count) in [(RELEASE_0_1, 6), (RELEASE_0_2, 10)] {
        let answers: Vec<_> = fs::read_dir(format!("{release}/answers"))
            .unwrap()
            .flatten()
            .collect();
        assert_eq!(answers.len(), count, "{release}");
        let policies = format!("{release}/policies");
        for file in answers {
            let cases = format!("{policies}/cases/{}", file.file_name().display());
            let mut trace = fs::read_to_string(&cases).unwrap();
            let mut expected = fs::read_to_string(file.path()).unwrap();
            if release == RELEASE_0_1 {
                trace = corrected(&trace);
                expected = corrected(&expected);
            }
            let trace = write(&folder, "cases.jsonl", trace);
            let (code, out, errors) = texts(run(&["simulate", "--policy", &policies, &trace]));
            assert_eq!((code, &*errors), (0, ""), "{cases}");
            assert_eq!(out, expected, "{cases}");
        }
    }
}

/// Applies the one correction that shows in 0.1's answers: the IETF headers no longer list dollars
/// as requests.
fn corrected(text: &str) -> String {
    let alone = r#","ratelimit-policy":"\"budget\";q=100;w=2592000","ratelimit":"\"budget\";r=99;t=2678398""#;
    let text = text.replace(alone, "");
    let mut parts = text.split(r#", \"budget\";"#);
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |all, rest| all + &rest[rest.find('"').unwrap()..])
}

#[test]
fn the_released_envoy_configurations_still_price_and_settle() {
    // The LLM policy of 0.1 reads the path and a header. That of 0.2 reads the bodies, and the back
    // end answers with the request's.
    let chat = r#"{"model": "large", "usage": {"prompt_tokens": 200, "completion_tokens": 1000}}"#;
    for (release, domain, line, body, limit, used) in [
        (
            RELEASE_0_1,
            "credits",
            "GET /v1/candles?limit=500",
            "",
            "credits",
            2010.0,
        ),
        (
            RELEASE_0_1,
            "llm",
            "POST /v1/models/large/generate",
            "",
            "budget",
            0.015,
        ),
        (
            RELEASE_0_2,
            "credits",
            "GET /v1/candles?limit=500",
            "",
            "credits",
            2010.0,
        ),
        (
            RELEASE_0_2,
            "llm",
            "POST /v1/chat/completions",
            chat,
            "budget",
            0.0156,
        ),
    ] {
        let weir = Weir::start(&["--policy", &format!("{release}/policies")]);
        let envoy = Envoy::released(release, domain, &weir);
        let mut headers: Vec<&[u8]> = vec![
            b"x-api-key: k",
            b"x-reply-rows-returned: 1000",
            b"x-reply-output-tokens: 1000",
        ];
        if !body.is_empty() {
            headers.push(b"x-echo: whole");
        }
        assert_eq!(
            http::send(&envoy.address, line, &headers, body).status,
            200,
            "{release}"
        );
        weir.await_metric(&format!("weir_receipts_total {domain} accepted"), 1.0);
        assert_eq!(
            weir.used(&format!("{domain} api_key=k"), limit),
            used,
            "{release}"
        );
    }
}
