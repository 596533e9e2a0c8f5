//! Deliveries, as the official packages and the Stripe example take them.

use std::process::Command;
use std::sync::mpsc::channel;
use std::time::Duration;

use crate::shell;
use crate::support::receiver::receiver;
use crate::support::weir::WEBHOOK_SECRET;
use crate::support::{Process, Weir, free_port, write};

const WAIT: Duration = Duration::from_secs(240);

#[test]
fn the_official_packages_accept_them_under_either_secret() {
    let folder = tempfile::tempdir().unwrap();
    let (sender, posts) = channel();
    let url = format!(
        "http://{}/",
        receiver(move |post| sender.send(post).ok().map(|()| 200))
    );
    let next_secret = "whsec_dGhlLW5leHQtc2VjcmV0LWZvci10aGUtdGVzdHMtb25seQ==";
    let line = format!(
        "--policy policies/saas.yaml --webhook-url {url} --webhook-secret {WEBHOOK_SECRET} --webhook-secret {next_secret} --webhook-header x-team=a=b"
    );
    let weir = Weir::start(&line.split(' ').collect::<Vec<_>>());
    weir.ask("saas api_key=k endpoint=/a units=800");
    let mut types = String::new();
    // The request gives a usage record and a threshold, which may come in separate posts.
    while types.lines().count() < 2 {
        let post = posts.recv_timeout(WAIT).unwrap();
        assert!(post.head.contains(&"x-team: a=b".into()));
        let file = write(
            &folder,
            "post",
            [post.head.join("\n").into(), b"\n\n".to_vec(), post.body].concat(),
        );
        let check = |secret| {
            shell(&format!(
                "python tests/ecosystem/deliveries.py {secret} {file}"
            ))
        };
        assert_eq!(check(WEBHOOK_SECRET), check(next_secret));
        types += &check(WEBHOOK_SECRET);
    }
    assert!(
        types.contains("weir.usage.v1") && types.contains("weir.threshold.v1"),
        "{types}"
    );
}

/// Stripe's own library sends them, to a mock of its API.
#[test]
fn the_stripe_example_makes_meter_events() {
    let folder = tempfile::tempdir().unwrap();
    let (sender, posts) = channel();
    let port = free_port();
    let stripe = receiver(move |post| sender.send(post).ok().map(|()| 200));
    // This is the fingerprint of the key `abc`.
    let subject = "api_key=sha256:ba7816bf8f01cfea414140de5dae2223";
    let mut example = Command::new("examples/stripe/run");
    example.arg(write(
        &folder,
        "customers.json",
        format!("{{\"{subject}\": \"cus_1\"}}"),
    ));
    example
        .env("WEIR_WEBHOOK_SECRET", WEBHOOK_SECRET)
        .env("PORT", port.to_string());
    example
        .env("STRIPE_API_KEY", "sk_test_1")
        .env("STRIPE_API_BASE", format!("http://{stripe}"));
    let _example = Process(example.spawn().unwrap());
    let url = format!("http://127.0.0.1:{port}/");
    let weir = Weir::start(&[
        "--policy",
        "policies/saas.yaml",
        "--webhook-url",
        &url,
        "--webhook-secret",
        WEBHOOK_SECRET,
    ]);
    weir.ask("saas api_key=abc endpoint=/a units=7");

    let post = posts.recv_timeout(WAIT).unwrap();
    let body = String::from_utf8(post.body).unwrap();
    assert_eq!(post.head[0], "POST /v1/billing/meter_events HTTP/1.1");
    assert!(
        body.contains("identifier=")
            && body.ends_with("payload[stripe_customer_id]=cus_1&payload[value]=7000000"),
        "{body}"
    );
    weir.await_metric("weir_deliveries_total success", 1.0);
}
