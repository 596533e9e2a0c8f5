use super::*;
use crate::cli::serve::Args;

/// Takes the settings of `weir serve`, and keeps those that were given as `name=value`.
struct Flags(Vec<String>);

impl clap::FromArgMatches for Flags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut pairs = Vec::new();
        for name in matches.ids().map(|id| id.as_str()) {
            let is_given = matches.value_source(name) == Some(ValueSource::CommandLine);
            // `Args` is clap's group of all the flags, and `config` is a temporary path.
            if is_given && name != "Args" && name != "config" {
                for value in matches.get_raw(name).unwrap() {
                    pairs.push(format!("{name}={}", value.display()));
                }
            }
        }
        Ok(Self(pairs))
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

/// The flags that the layers come to, then the mistakes and warnings.
fn layered(flags: &[&str], environment: &[(&str, &str)]) -> (Vec<String>, Vec<String>) {
    layered_as(false, flags, environment)
}

/// As `layered`, when started as `ratelimit`. `variables` are `NAME=value`, with spaces
/// between them.
fn as_ratelimit(variables: &str) -> (Vec<String>, Vec<String>) {
    let environment: Vec<_> = variables
        .split_whitespace()
        .filter_map(|pair| pair.split_once('='))
        .collect();
    layered_as(true, &[], &environment)
}

fn layered_as(
    is_ratelimit: bool,
    flags: &[&str],
    environment: &[(&str, &str)],
) -> (Vec<String>, Vec<String>) {
    let given = <Flags as clap::Args>::augment_args(Command::new("serve").no_binary_name(true))
        .get_matches_from(flags);
    let resolved = resolve::<Flags>(
        &given,
        environment
            .iter()
            .map(|(name, value)| (name.into(), value.into())),
        is_ratelimit,
    );
    (
        resolved.args.unwrap().0,
        [resolved.mistakes, resolved.warnings].concat(),
    )
}

fn file(name: &str, bytes: &[u8]) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    (folder, path.display().to_string())
}

#[test]
fn flags_win_over_the_environment_and_that_over_the_file() {
    let (_folder, path) = file(
        "weir.toml",
        b"threads = 1\nmax_keys = 1\nshadow = true\nlog_level = 'debug'",
    );
    let environment = [
        ("WEIR_CONFIG", &*path),
        ("WEIR_THREADS", "2"),
        ("WEIR_MAX_KEYS", "2"),
        ("WEIR_SHADOW", "no"),
        ("WEIR_POLICY", "a,b"),
    ];
    let (flags, problems) = layered(&["--threads", "3"], &environment);
    assert_eq!(
        flags,
        [
            "log_level=debug",
            "max_keys=2",
            "policy=a",
            "policy=b",
            "threads=3"
        ]
    );
    assert_eq!(problems, [""; 0]);
}

#[test]
fn a_file_is_read_as_people_save_it() {
    let text = "\u{feff}Max-Keys: \"1,000\"\r\n\r\nPOLICY: [a]\r\nShadow: Yes\r\n";
    for bytes in [
        text.as_bytes().to_vec(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        let (_folder, path) = file("Weir.YML", &bytes);
        assert_eq!(
            layered(&["--config", &path], &[]),
            (
                vec![
                    "max_keys=1,000".into(),
                    "policy=a".into(),
                    "shadow=true".into()
                ],
                vec![]
            )
        );
    }
}

#[test]
fn every_bad_setting_is_named() {
    let (_folder, path) = file(
        "weir.yaml",
        b"treads: 2\ngrpc_addr: 8081\nredis: { url: x }",
    );
    let environment = [
        ("WEIR_LOG_FORMAT", "xml"),
        ("WEIR_REDS", "x"),
        ("WEIR_PORT_8080_TCP", "x"),
        ("PORT", "1"),
    ];
    let (flags, problems) = layered(&["--config", &path], &environment);
    assert_eq!(flags, [""; 0]);
    assert_eq!(
        problems
            .iter()
            .map(|problem| problem.replace(&path, "FILE"))
            .collect::<Vec<_>>(),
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
        ("REDIS_TIMEOUT", "1.5s"),
        ("RUNTIME_IGNOREDOTFILES", "true"),
        ("REDIS_PORT", "tcp://10.0.0.1:6379"),
        ("REDIS_SERVICE_HOST", "10.0.0.1"),
    ];
    assert_eq!(layered(&[], &environment), (vec![], vec![]));
    let (flags, problems) = layered(&["--ratelimit-env"], &environment);
    let expected = [
        "debug_addr=*:6070",
        "descriptor_headers=RateLimit-Limit,RateLimit-Remaining,X-Reset",
        "grpc_addr=[::1]:8081",
        "http_addr=*:9000",
        "log_format=text",
        "log_level=warn",
        "max_connection_age=5400000ms",
        "policy=/data/ratelimit/config",
        "ratelimit_env=true",
        "read_every_file=true",
        "redis=rediss+sentinel://user:p%40ss@a:1,b:2/main",
        "redis_timeout=1500ms",
        "shadow=true",
        "traces=none",
    ];
    assert_eq!(flags, expected);
    assert_eq!(
        problems,
        ["REDIS_POOL_SIZE is set, but has no effect in Weir"]
    );
}

#[test]
fn whatever_that_service_runs_with_is_understood() {
    for (variables, expected) in [
        ("", "statsd=localhost:8125"),
        ("LOG_FORMAT=logfmt WEIR_LOG_FORMAT=json", "log_format=text"),
        ("LOG_LEVEL=TRACE", "log_level=trace"),
        ("SHADOW_MODE=T QUOTA_MODE=f", "shadow=true"),
        (
            "PORT=0x1F91 WEIR_HTTP_ADDR=0.0.0.0:8080",
            "http_addr=*:8081",
        ),
        ("WEIR_THREADS=3", "threads=3"),
        ("WEIR_SHADOW=true SHADOW_MODE=1", "shadow=true"),
        ("NEAR_LIMIT_RATIO=1.5", "near_limit_ratio=1"),
        ("GRPC_MAX_CONNECTION_AGE=-1s", "max_connection_age=0ms"),
        (
            "RUNTIME_ROOT=/a RUNTIME_APPDIRECTORY= WEIR_POLICY=/b",
            "policy=/a",
        ),
        (
            "USE_PROMETHEUS=true PROMETHEUS_ADDR=:19001",
            "metrics_addr=*:19001",
        ),
        (
            "USE_STATSD=false USE_DOG_STATSD=true",
            "statsd_protocol=dogstatsd",
        ),
        ("EXTRA_TAGS=a:1,b:2", "statsd_tag=b=2"),
        (
            "TRACING_ENABLED=1 OTEL_SERVICE_NAME=own",
            "trace_attribute=service.name=own",
        ),
        ("OTEL_EXPORTER_OTLP_ENDPOINT=http://c:4318", "traces=none"),
        (
            "STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=true",
            "stop_increment=true",
        ),
        (
            "CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_SERVER_URL=dns:///a:1",
            "xds=a:1",
        ),
        (
            "REDIS_TYPE=sentinel REDIS_URL=m,redis://a:1,redis://b:2",
            "redis=redis+sentinel://a:1,b:2/m",
        ),
        (
            "REDIS_TYPE=sentinel REDIS_URL=m,redis://u:p@a:1",
            "redis_sentinel_password=u:p",
        ),
        (
            "REDIS_TYPE=cluster REDIS_URL=redis://a:1,redis://b:2",
            "redis=redis://a:1,b:2",
        ),
        (
            "REDIS_URL=redis://u:p%40@a:1/3",
            "redis=redis://u:p%40@a:1/3",
        ),
        (
            "REDIS_URL=redis://a:1?db=2&password=x REDIS_AUTH=y",
            "redis=redis://:y@a:1/2",
        ),
        (
            "REDIS_URL=/r.sock REDIS_TLS=true",
            "redis=redis+unix:///r.sock",
        ),
        ("REDIS_URL=a:1 CACHE_KEY_PREFIX={rl}:", "redis_prefix=(rl):"),
        (
            "REDIS_URL=a:1 REDIS_TLS=t REDIS_TLS_SKIP_HOSTNAME_VERIFICATION=t",
            "redis_insecure_skip_verify=true",
        ),
    ] {
        let (flags, problems) = as_ratelimit(variables);
        assert!(
            flags.iter().any(|flag| flag == expected),
            "{variables}: {flags:?} {problems:?}"
        );
        assert!(
            !problems
                .iter()
                .any(|problem| problem.contains(": expected")),
            "{problems:?}"
        );
    }
}

#[test]
fn nothing_that_differs_from_that_service_is_silent() {
    for (variables, warning) in [
        ("", "REDIS_URL is not set, so each replica counts alone"),
        ("", "Weir always skips hidden files"),
        (
            "BACKEND_TYPE=memcache",
            "BACKEND_TYPE is memcache, which Weir does not have",
        ),
        ("REDIS_URL=a:1", "REDIS_TIMEOUT is not set"),
        (
            "REDIS_URL=a:1 REDIS_PERSECOND=true",
            "REDIS_PERSECOND is set, but has no effect",
        ),
        (
            "REDIS_URL=a:1 REDIS_TLS=1 REDIS_TLS_CLIENT_CERT=c",
            "REDIS_TLS_CLIENT_CERT is set, but",
        ),
        (
            "LIMIT_RESPONSE_HEADERS_ENABLED=1 LIMIT_LIMIT_HEADER=a:b",
            "LIMIT_*_HEADER is ignored",
        ),
        ("SHADOW_MODE=perhaps", "SHADOW_MODE: expected true or false"),
    ] {
        let (_, problems) = as_ratelimit(variables);
        assert!(
            problems.iter().any(|problem| problem.contains(warning)),
            "{variables}: {problems:?}"
        );
    }
    assert_eq!(
        as_ratelimit("WEIR_REDIS=redis://a RUNTIME_IGNOREDOTFILES=1").1,
        [""; 0]
    );

    let (flags, problems) = layered(
        &["--ratelimit-env"],
        &[("PORT", "1"), ("WEIR_HTTP_ADDR", ":2")],
    );
    assert!(flags.contains(&"http_addr=:2".into()));
    assert!(problems.contains(&"PORT is set, but Weir's own setting for --http-addr wins".into()));
}
