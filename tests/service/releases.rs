//! What was written against a release keeps working. The files under `tests/fixtures/release-*`
//! are that release's own, and never change.

use std::fs;

use crate::support::envoy::{Envoy, back_end};
use crate::support::weir::{run, texts};
use crate::support::{Weir, free_port, http, write};

const RELEASE: &str = "tests/fixtures/release-0.1";

#[test]
fn the_released_policies_give_the_released_answers() {
    let answers: Vec<_> = fs::read_dir(format!("{RELEASE}/answers")).unwrap().flatten().collect();
    assert_eq!(answers.len(), 6);
    let folder = tempfile::tempdir().unwrap();
    for file in answers {
        let policies = format!("{RELEASE}/policies");
        let cases = format!("{policies}/cases/{}", file.file_name().display());
        let trace = write(&folder, "cases.jsonl", corrected(&cases));
        let (code, out, errors) = texts(run(&["simulate", "--policy", &policies, &trace]));
        assert_eq!((code, &*errors), (0, ""), "{cases}");
        assert_eq!(out, corrected(file.path()), "{cases}");
    }
}

/// With the one correction that shows in them: the IETF headers no longer list dollars as requests.
fn corrected(path: impl AsRef<std::path::Path>) -> String {
    let alone = r#","ratelimit-policy":"\"budget\";q=100;w=2592000","ratelimit":"\"budget\";r=99;t=2678398""#;
    let text = fs::read_to_string(path).unwrap().replace(alone, "");
    let mut parts = text.split(r#", \"budget\";"#);
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |all, rest| all + &rest[rest.find('"').unwrap()..])
}

#[test]
fn the_released_envoy_configurations_still_price_and_settle() {
    let weir = Weir::start(&["--policy", &format!("{RELEASE}/policies")]);
    for (domain, line, subject, limit, used) in [
        ("credits", "GET /v1/candles?limit=500", "credits api_key=k", "credits", 2010.0),
        ("llm", "POST /v1/models/large/generate", "llm api_key=k", "budget", 0.015),
    ] {
        let address = format!("127.0.0.1:{}", free_port());
        let mut config = fs::read_to_string(format!("{RELEASE}/envoy/{domain}.yaml")).unwrap();
        for (usual, own) in
            [(10000, &address), (3000, &back_end()), (8081, &weir.grpc), (8080, &weir.http)]
        {
            let port = own.rsplit(':').next().unwrap();
            config =
                config.replace(&format!("port_value: {usual}\n"), &format!("port_value: {port}\n"));
        }
        // That release's timeout, which was too short for a busy machine.
        let config =
            config.replace("timeout: 0.1s", "timeout: 5s").replace("body, 100)", "body, 5000)");
        let _envoy = Envoy::run(&config, &address);
        let headers: [&[u8]; 3] =
            [b"x-api-key: k", b"x-reply-rows-returned: 1000", b"x-reply-output-tokens: 1000"];
        assert_eq!(http::send(&address, line, &headers, "").status, 200);
        weir.await_metric(&format!("weir_receipts_total {domain} accepted"), 1.0);
        assert_eq!(weir.used(subject, limit), used);
    }
}
