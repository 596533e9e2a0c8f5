//! TLS and mutual TLS, toward clients and toward Redis.

use crate::support::certificates::issue;
use crate::support::{Redis, Weir, eventually, free_port, write};

/// Replaces each `@` in `line` with the folder's path.
fn in_folder(folder: &tempfile::TempDir, line: &str) -> String {
    line.replace('@', &format!("{}/", folder.path().display()))
}

#[test]
fn only_the_named_client_gets_in_and_certificates_reload() {
    let folder = tempfile::tempdir().unwrap();
    issue(&folder, "old-ca", &["server"]);
    issue(&folder, "client-ca", &["envoy", "intruder"]);
    issue(&folder, "other-ca", &["stranger"]);
    let args = "--policy policies --tls-cert @server.pem --tls-key @server.key --tls-client-ca @client-ca.pem --tls-client-name envoy";
    let weir = Weir::start(&in_folder(&folder, args).split(' ').collect::<Vec<_>>());
    let gets_in = |flags: &str| {
        weir.command(&in_folder(
            &folder,
            &format!("ask per-key api_key=k --dry-run{flags}"),
        ))
        .0 == 0
    };
    let with = |authority: &str, name: &str| {
        gets_in(&format!(
            " --ca @{authority}.pem --cert @{name}.pem --key @{name}.key"
        ))
    };
    assert!(with("old-ca", "envoy"));
    assert!(
        !gets_in("")
            && !gets_in(" --ca @old-ca.pem")
            && !with("old-ca", "stranger")
            && !with("old-ca", "intruder")
    );

    write(&folder, "server.pem", "not a certificate");
    weir.await_log("--tls-cert holds no certificate");
    assert!(with("old-ca", "envoy"));
    issue(&folder, "new-ca", &["server"]);
    eventually("the new certificate is served", || {
        with("new-ca", "envoy").then_some(())
    });
    assert!(!with("old-ca", "envoy"));
}

#[test]
fn a_client_can_be_named_by_its_uri() {
    let folder = tempfile::tempdir().unwrap();
    issue(&folder, "ca", &["server", "envoy", "envoy2"]);
    let args = "--policy policies --tls-cert @server.pem --tls-key @server.key --tls-client-ca @ca.pem --tls-client-name spiffe://test/envoy";
    let weir = Weir::start(&in_folder(&folder, args).split(' ').collect::<Vec<_>>());
    let gets_in = |name: &str| {
        let ask =
            format!("ask per-key api_key=k --ca @ca.pem --cert @{name}.pem --key @{name}.key");
        weir.command(&in_folder(&folder, &ask)).0 == 0
    };
    assert!(gets_in("envoy") && !gets_in("envoy2"));
}

#[test]
fn http_can_use_tls_too() {
    let folder = tempfile::tempdir().unwrap();
    issue(&folder, "ca", &["server"]);
    let weir = Weir::start(
        &in_folder(
            &folder,
            "--policy policies --tls-cert @server.pem --tls-key @server.key --http-tls",
        )
        .split(' ')
        .collect::<Vec<_>>(),
    );
    let fetch = "import ssl, sys, urllib.request\n\
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)\n\
        context.load_verify_locations(sys.argv[2])\n\
        print(urllib.request.urlopen(sys.argv[1], context=context).read())";
    let mut python = std::process::Command::new(format!("{}/python", crate::support::envoy::TOOLS));
    let output = python
        .args([
            "-c",
            fetch,
            &format!("https://{}/healthcheck", weir.http),
            &in_folder(&folder, "@ca.pem"),
        ])
        .env("no_proxy", "*")
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "b'OK'\n",
        "{output:?}"
    );
}

#[test]
fn redis_is_reached_over_mutual_tls_or_a_unix_socket() {
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    issue(&folder, "ca", &["redis", "weir"]);
    issue(&folder, "other-ca", &[]);
    let config = format!(
        "tls-port {port}\ntls-cert-file @redis.pem\ntls-key-file @redis.key\ntls-ca-cert-file @ca.pem\nunixsocket @redis.sock"
    );
    let redis = Redis::start(&in_folder(&folder, &config));
    redis.run("ACL SETUSER weir on >p:w ~weir:* +@all");
    let is_degraded = |url: &str, flags: &str| {
        let flags = in_folder(&folder, &format!("--policy policies{flags}"));
        Weir::start(&[&["--redis", url][..], &flags.split(' ').collect::<Vec<_>>()].concat())
            .ask("per-key api_key=k")["degraded"]
            == true
    };
    let url = format!("rediss://weir:p%3Aw@127.0.0.1:{port}");
    let identity = " --redis-cert @weir.pem --redis-key @weir.key";
    assert!(!is_degraded(
        &url,
        &format!("{identity} --redis-ca @ca.pem")
    ));
    assert!(is_degraded(
        &url,
        &format!("{identity} --redis-ca @other-ca.pem")
    ));
    assert!(is_degraded(
        &url,
        &format!("{identity} --redis-ca @ca.pem --redis-password wrong")
    ));
    let named = |name: &str| format!("{identity} --redis-ca @ca.pem --redis-server-name {name}");
    assert!(!is_degraded(&url, &named("redis")) && is_degraded(&url, &named("other")));
    assert!(!is_degraded(
        &url,
        &format!("{identity} --redis-insecure-skip-verify")
    ));
    assert!(!is_degraded(
        &in_folder(&folder, "redis+unix://@redis.sock"),
        ""
    ));
}
