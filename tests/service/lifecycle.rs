//! Reloading, connection age and shutting down.

use std::fs;
use std::os::unix::fs::symlink;

use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::support::weir::{THOUSAND, admitted, envoy_request, run, texts};
use crate::support::{Weir, eventually, write};

/// [`THOUSAND`] with another limit for each key.
fn sized(limit: u32) -> String {
    THOUSAND.replace("limit: 1_000 ", &format!("limit: {limit} "))
}

#[track_caller]
fn await_limit(weir: &Weir, limit: &str) {
    eventually("the new limit applies", || {
        (weir.ask("d key=k --dry-run")["headers"]["x-ratelimit-limit"] == limit).then_some(())
    });
}

#[test]
fn edits_are_noticed_and_a_bad_one_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = write(&folder, "policy.yaml", sized(1));
    let weir = Weir::start(&["--policy", &path]);
    weir.ask("d key=k");
    write(&folder, "policy.yaml", sized(2));
    await_limit(&weir, "2");
    // As an editor saves it: to another file, which then takes its place.
    fs::rename(write(&folder, ".policy.yaml.swp", sized(3)), &path).unwrap();
    await_limit(&weir, "3");

    write(
        &folder,
        "policy.yaml",
        sized(4).replace("by: key", "by: kye"),
    );
    weir.await_log("policy.yaml:5:31: error: unknown attribute `kye`; did you mean `key`?");
    assert_eq!(
        (
            weir.metric("weir_policy_reloads_total failure"),
            weir.metric("weir_policy_valid")
        ),
        (1.0, 0.0)
    );
    fs::remove_file(&path).unwrap();
    weir.await_metric("weir_policy_reloads_total failure", 2.0);
    await_limit(&weir, "3");

    write(&folder, "policy.yaml", sized(5));
    weir.await_metric("weir_policy_valid", 1.0);
    weir.signal("HUP");
    weir.await_metric("weir_policy_reloads_total success", 4.0);
    assert_eq!(
        weir.ask("d key=k")["headers"]["x-ratelimit-remaining"],
        "3",
        "the counter has survived"
    );
}

#[test]
fn a_config_map_swap_is_noticed() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    // Kubernetes mounts a ConfigMap as links through `..data`, and updates it by replacing that
    // link.
    for (version, limit) in [("..v1", 1), ("..v2", 2)] {
        fs::create_dir(at(version)).unwrap();
        write(&folder, &format!("{version}/policy.yaml"), sized(limit));
    }
    symlink("..v1", at("..data")).unwrap();
    symlink("..data/policy.yaml", at("policy.yaml")).unwrap();
    let weir = Weir::start(&["--policy", folder.path().to_str().unwrap()]);
    symlink("..v2", at("..data_tmp")).unwrap();
    fs::rename(at("..data_tmp"), at("..data")).unwrap();
    fs::remove_dir_all(at("..v1")).unwrap();
    await_limit(&weir, "2");
}

#[tokio::test(flavor = "multi_thread")]
async fn no_call_fails_while_the_policy_is_reloaded() {
    let folder = tempfile::tempdir().unwrap();
    let weir = Weir::start(&["--policy", &write(&folder, "policy.yaml", THOUSAND)]);
    let channels = [weir.channel().await, weir.channel().await];
    let mut total = 0;
    for _ in 0..20 {
        weir.signal("HUP");
        total += admitted(&channels, "d key=k", 200, 64).await;
    }
    assert!(total == 1000 && weir.metric("weir_policy_reloads_total success") > 1.0);
    assert_eq!(weir.metric("weir_decisions_total"), 4000.0);
}

/// Calls on one connection until it is told to go away. Returns how many calls were answered,
/// and fails if one that the server accepted was not.
async fn call_until_goaway(address: String) -> usize {
    let (client, connection) =
        h2::client::handshake(tokio::net::TcpStream::connect(address).await.unwrap())
            .await
            .unwrap();
    tokio::spawn(connection);
    let message = prost::Message::encode_to_vec(&envoy_request("d key=k"));
    let frame = bytes::Bytes::from([&[0, 0, 0, 0, message.len() as u8], &message[..]].concat());
    let caller = async |_| {
        for answered in 0..100_000 {
            let request = http::Request::post(
                "http://weir/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit",
            );
            let sent = client.clone().send_request(
                request
                    .header("content-type", "application/grpc")
                    .body(())
                    .unwrap(),
                false,
            );
            let Ok((response, mut stream)) = sent else {
                return answered;
            };
            stream.send_data(frame.clone(), true).unwrap();
            match response.await {
                Ok(response) => assert!(response.into_body().data().await.unwrap().is_ok()),
                // Past the last stream that the GOAWAY names: never accepted, and safe to send elsewhere.
                Err(error)
                    if error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR) =>
                {
                    return answered;
                }
                Err(error) => panic!("an accepted call failed: {error}"),
            }
        }
        panic!("no GOAWAY came");
    };
    futures_util::future::join_all((0..32).map(caller))
        .await
        .into_iter()
        .sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sigterm_health_fails_first_and_every_answered_call_is_saved() {
    let folder = tempfile::tempdir().unwrap();
    let policy = write(&folder, "policy.yaml", sized(100_000_000));
    let data = folder.path().join("data").display().to_string();
    let mut weir = Weir::start(&[
        "--policy",
        &policy,
        "--data-dir",
        &data,
        "--drain-delay",
        "3s",
    ]);
    let mut health = HealthClient::new(weir.channel().await)
        .watch(HealthCheckRequest::default())
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        health.message().await.unwrap().unwrap().status(),
        ServingStatus::Serving
    );
    let load = [0; 2].map(|_| tokio::spawn(call_until_goaway(weir.grpc.clone())));
    eventually("the load has begun", || {
        (weir.metric("weir_decisions_total") > 100.0).then_some(())
    });

    weir.signal("TERM");
    assert_eq!(
        health.message().await.unwrap().unwrap().status(),
        ServingStatus::NotServing
    );
    assert_eq!(
        (
            weir.get("/healthcheck").status,
            &weir.ask("d key=other")["allowed"]
        ),
        (503, &true.into())
    );
    let answered: usize = futures_util::future::try_join_all(load)
        .await
        .unwrap()
        .into_iter()
        .sum();
    assert!(
        weir.process.0.wait().unwrap().success() && !weir.log().contains("did not end in time")
    );
    assert_eq!(
        Weir::start(&["--policy", &policy, "--data-dir", &data]).used("d key=k", "own"),
        answered as f64
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_connection_is_closed_without_losing_a_call() {
    let folder = tempfile::tempdir().unwrap();
    let weir = Weir::start(&[
        "--policy",
        &write(&folder, "policy.yaml", THOUSAND),
        "--max-connection-age",
        "300ms",
    ]);
    let answered = call_until_goaway(weir.grpc.clone()).await;
    assert_eq!(weir.metric("weir_decisions_total"), answered as f64);
    assert!(
        weir.log()
            .contains("a restart will reset limits of a day or longer")
    );
}

#[test]
fn a_unix_socket_left_by_a_killed_server_is_taken_over() {
    let folder = tempfile::tempdir().unwrap();
    let socket = format!("unix:{}/weir.sock", folder.path().display());
    let args = ["--policy", "policies/per-key.yaml", "--grpc-addr", &socket];
    drop(Weir::start(&args));
    let weir = Weir::start(&args);
    assert_eq!(weir.ask("per-key api_key=k")["allowed"], true);
    assert!(!weir.log().contains("a restart will reset") && weir.terminate().success());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_misplaced_key_reaches_neither_the_log_nor_the_status_page() {
    let folder = tempfile::tempdir().unwrap();
    let listing = |indent: &str| {
        format!("{THOUSAND}overrides:\n  key:\n    a: {{}}\n{indent}sk-hunter2: {{}}\n")
    };
    let weir = Weir::start(&["--policy", &write(&folder, "policy.yaml", listing("    "))]);
    // With too little indentation the key is read as an attribute's name, which an error would
    // quote.
    write(&folder, "policy.yaml", listing("  "));
    weir.await_log("policy.yaml:10:3: error: unknown attribute `...`");
    let served = [
        "/status/totals",
        "/status/policies",
        "/healthcheck",
        "/metrics",
    ]
    .map(|path| weir.get(path).body);
    assert!(
        served[0].contains("unknown attribute")
            && !(served.concat() + &weir.log()).contains("hunter2")
    );

    let settings = write(&folder, "weir.toml", "admin_token = hunter2");
    let errors = texts(run(&["serve", "--config", &settings])).2;
    assert!(
        errors.contains("line 1") && !errors.contains("hunter2"),
        "{errors}"
    );
}
