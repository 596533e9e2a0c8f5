use super::*;
use crate::cli::serve::Args;

/// The flags that the layers come to, then the mistakes and warnings.
fn layered(flags: &[&str], environment: &[(&str, &str)]) -> (Vec<String>, Vec<String>) {
    struct Flags(Vec<String>);
    impl clap::FromArgMatches for Flags {
        fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
            let given = matches.ids().filter(|id| {
                *id != "Args" && matches.value_source(id.as_str()) == Some(ValueSource::CommandLine)
            });
            let pairs = given.flat_map(|id| {
                matches
                    .get_raw(id.as_str())
                    .unwrap()
                    .map(move |value| format!("{id}={}", value.display()))
            });
            Ok(Self(pairs.filter(|pair| !pair.starts_with("config=")).collect()))
        }
        fn update_from_arg_matches(&mut self, _: &ArgMatches) -> Result<(), clap::Error> {
            Ok(())
        }
    }
    impl clap::Args for Flags {
        fn augment_args(command: Command) -> Command {
            Args::augment_args(command)
        }
        fn augment_args_for_update(command: Command) -> Command {
            command
        }
    }
    let given = <Flags as clap::Args>::augment_args(Command::new("serve").no_binary_name(true))
        .get_matches_from(flags);
    let resolved = resolve::<Flags>(
        &given,
        environment.iter().map(|(name, value)| (name.into(), value.into())),
    );
    (resolved.args.unwrap().0, [resolved.mistakes, resolved.warnings].concat())
}

fn file(name: &str, bytes: &[u8]) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    (folder, path.display().to_string())
}

#[test]
fn flags_win_over_the_environment_and_that_over_the_file() {
    let (_folder, path) =
        file("weir.toml", b"threads = 1\nmax_keys = 1\nshadow = true\nlog_level = 'debug'");
    let environment = [
        ("WEIR_CONFIG", &*path),
        ("WEIR_THREADS", "2"),
        ("WEIR_MAX_KEYS", "2"),
        ("WEIR_SHADOW", "no"),
        ("WEIR_POLICY", "a,b"),
    ];
    let (flags, problems) = layered(&["--threads", "3"], &environment);
    assert_eq!(flags, ["log_level=debug", "max_keys=2", "policy=a", "policy=b", "threads=3"]);
    assert_eq!(problems, [""; 0]);
}

#[test]
fn a_file_is_read_as_people_save_it() {
    let text = "\u{feff}Max-Keys: \"1,000\"\r\n\r\nPOLICY: [a]\r\nShadow: Yes\r\n";
    for bytes in
        [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        let (_folder, path) = file("Weir.YML", &bytes);
        assert_eq!(
            layered(&["--config", &path], &[]),
            (vec!["max_keys=1,000".into(), "policy=a".into(), "shadow=true".into()], vec![])
        );
    }
}

#[test]
fn every_bad_setting_is_named() {
    let (_folder, path) = file("weir.yaml", b"treads: 2\ngrpc_addr: 8081\nredis: { url: x }");
    let environment = [
        ("WEIR_LOG_FORMAT", "xml"),
        ("WEIR_REDS", "x"),
        ("WEIR_PORT_8080_TCP", "x"),
        ("PORT", "1"),
    ];
    let (flags, problems) = layered(&["--config", &path], &environment);
    assert_eq!(flags, [""; 0]);
    assert_eq!(
        problems.iter().map(|problem| problem.replace(&path, "FILE")).collect::<Vec<_>>(),
        [
            "WEIR_LOG_FORMAT: expected one of: text, json",
            "FILE: grpc_addr: expected HOST:PORT or unix:PATH",
            "FILE: redis: expected a value or a list; settings are not nested",
            "FILE: treads: unknown setting; did you mean `threads`?",
            "WEIR_REDS: unknown setting; did you mean `redis`?",
        ]
    );
}

#[test]
fn the_ratelimit_environment_is_read_only_behind_its_switch() {
    let environment = [
        ("RUNTIME_ROOT", "/data"),
        ("RUNTIME_SUBDIRECTORY", "ratelimit"),
        ("PORT", "9000"),
        ("GRPC_HOST", "::1"),
        ("GRPC_MAX_CONNECTION_AGE", "1h30m"),
        ("REDIS_TYPE", "SENTINEL"),
        ("REDIS_URL", "main,a:1,b:2"),
        ("REDIS_AUTH", "user:p@ss"),
        ("REDIS_TLS", "true"),
        ("REDIS_POOL_SIZE", "10"),
        ("SHADOW_MODE", "true"),
        ("LOG_LEVEL", "WARNING"),
        ("LIMIT_RESPONSE_HEADERS_ENABLED", "true"),
        ("LIMIT_RESET_HEADER", "X-Reset"),
        ("USE_STATSD", "false"),
    ];
    assert_eq!(layered(&[], &environment), (vec![], vec![]));
    let (flags, problems) = layered(&["--ratelimit-env"], &environment);
    let expected = [
        "descriptor_headers=RateLimit-Limit,RateLimit-Remaining,X-Reset",
        "grpc_addr=[::1]:8081",
        "http_addr=0.0.0.0:9000",
        "log_level=warn",
        "max_connection_age=5400000ms",
        "policy=/data/ratelimit/config",
        "ratelimit_env=true",
        "read_every_file=true",
        "redis=rediss+sentinel://user:p%40ss@a:1,b:2/main",
        "shadow=true",
    ];
    assert_eq!(flags, expected);
    assert_eq!(problems, ["REDIS_POOL_SIZE is set, but has no effect in Weir"]);
}
