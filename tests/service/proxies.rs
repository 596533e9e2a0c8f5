//! Real nginx and Caddy, on the configurations under `deploy/proxies`.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::support::back_end::back_end;
use crate::support::weir::{run, texts};
use crate::support::{Process, Weir, eventually, free_port, http, write};

/// A query for an exchange's order book. A free key has room for two.
const BOOK: &str =
    "GET /v1/points?type=BLOCK_BOOK_SNAPSHOT_AGG&from=4000000000&to=4000060000&interval=60";

/// Tests a proxy on `file`. `command` gets a folder, and the file with only its addresses changed.
fn enforces_market_data(file: &str, command: impl FnOnce(&tempfile::TempDir, &str) -> Command) {
    let weir = Weir::start(&["--policy", "policies"]);
    let folder = tempfile::tempdir().unwrap();
    let address = format!("127.0.0.1:{}", free_port());
    let config = std::fs::read_to_string(format!("deploy/proxies/{file}")).unwrap();
    let config = config
        .replace("127.0.0.1:3000", &back_end())
        .replace("127.0.0.1:8080", &weir.http);
    let mut command = command(
        &folder,
        &write(&folder, file, config.replace("127.0.0.1:10000", &address)),
    );
    let process = command
        .env(
            "PATH",
            format!("{}:/usr/sbin", std::env::var("PATH").unwrap()),
        )
        .stderr(Stdio::null())
        .spawn();
    let _process = Process(process.expect("the proxy is missing; scripts/test installs it"));
    eventually("the proxy listens", || TcpStream::connect(&address).ok());
    let call =
        |line: &str, headers: &[&[u8]]| http::send_to(&address, "127.0.0.1", line, headers, "");

    let forged: [&[u8]; 3] = [
        b"x-api-key: demo-advanced",
        b"x-forwarded-uri: /v1/markets",
        b"x-weir-confirmation-token: forged",
    ];
    let served = call(&format!("{BOOK}&exchange=A&exchange=B&exchange=C"), &forged);
    assert_eq!(
        (served.status, &*served.header("x-ratelimit-used")),
        (200, "16"),
        "{served:?}"
    );
    assert!(
        served.body.starts_with(BOOK) && !served.body.contains("forged"),
        "{served:?}"
    );

    assert_eq!(
        [0; 2].map(|_| call(BOOK, &[b"x-api-key: k"]).status),
        [200; 2]
    );
    let refused = call(BOOK, &[b"x-api-key: k"]);
    assert_eq!(
        (refused.status, &*refused.header("x-ratelimit-remaining")),
        (429, "0")
    );
    assert_eq!(
        (
            &*refused.header("content-type"),
            refused.json()["code"].as_str()
        ),
        ("application/json", Some("rate_limited"))
    );
    assert!((1..=60).contains(&refused.header("retry-after").parse::<u32>().unwrap()));
    assert_eq!(
        [
            call(BOOK, &[]).status,
            call(&format!("{BOOK}&exchange=A,B"), &[b"x-api-key: b"]).status
        ],
        [400, 403]
    );
    assert_eq!(call("GET /v1%2Fmarkets", &[b"x-api-key: b"]).status, 400);
}

#[test]
fn nginx() {
    enforces_market_data("nginx.conf", |folder, site| {
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"));
        let main = format!(
            "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {} include {site}; }}",
            paths.concat()
        );
        let mut nginx = Command::new("nginx");
        nginx
            .args([
                "-e",
                "stderr",
                "-c",
                &write(folder, "main.conf", main),
                "-p",
            ])
            .arg(folder.path());
        nginx
    });
}

#[test]
fn caddy() {
    enforces_market_data("Caddyfile", |folder, file| {
        let mut caddy = Command::new("caddy");
        caddy
            .args(["run", "--config", file])
            .envs(["XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, folder.path())));
        caddy
    });
}

#[test]
fn what_such_a_proxy_cannot_do_is_refused_and_said() {
    let weir = Weir::start(&["--policy", "policies"]);
    let check = |path: &str, uri: &str| {
        let uri = format!("x-forwarded-uri: {uri}");
        let headers = [
            uri.as_bytes(),
            b"x-forwarded-method: POST",
            b"x-api-key: k",
            b"x-user-id: u",
        ];
        http::send(
            &weir.http,
            &format!("GET /v1/check/trading-api{path}"),
            &headers,
            "",
        )
    };
    assert_eq!(
        [check("", "/v1/x").status, check("/trusted", "/v1/x").status],
        [400, 200]
    );
    assert!(
        check("/trusted", "/v1/trades")
            .body
            .contains("which the proxy did not pass on")
    );
    assert_eq!(weir.get("/v1/check/per-key").status, 400);

    let gaps = |policy: &str| {
        texts(run(&[
            "check",
            "--for-proxy",
            &format!("policies/{policy}.yaml"),
        ]))
    };
    let (code, out, _) = gaps("trading-api");
    assert!(
        code == 1 && out.contains("body is not shown (route `trade`)") && gaps("per-key").0 == 0,
        "{out}"
    );
}

#[test]
fn ask_takes_a_raw_request_and_says_where_each_attribute_came_from() {
    let weir = Weir::start(&["--policy", "policies"]);
    let (code, out, _) = weir.command(
        r#"ask llm --request /v1/messages -H x-api-key:k --body {"model":"large"} --explain"#,
    );
    let lines = [
        "model = large (from body model)",
        "prompt_tokens = 0 (default: ceil(body_bytes / 4))",
        "(from header x-api-key)",
    ];
    assert!(
        code == 0 && lines.iter().all(|line| out.contains(line)),
        "{out}"
    );
}
