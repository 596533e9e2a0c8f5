//! Reads a `--redis` URL, and opens connections to the servers that it names.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use redis::aio::MultiplexedConnection;
use redis::io::AsyncDNSResolver;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, IntoConnectionInfo,
    RedisConnectionInfo, RedisFuture, RedisResult, TlsCertificates,
};

/// The `--redis` settings.
#[derive(Clone, Default)]
pub struct RedisOptions {
    pub url: String,
    pub prefix: String,
    /// How long a decision waits, in place of nearly as long as its caller does.
    pub timeout: Option<Duration>,
    pub password: Option<String>,
    /// Holds the password, which may change.
    pub password_file: Option<PathBuf>,
    /// The name in the servers' certificates, if it is not their host.
    pub server_name: Option<String>,
    pub skips_verification: bool,
    pub sentinel_password: Option<String>,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// Where the servers are, and how to log in to them.
pub struct Target {
    /// `host:port`, or the path of a Unix socket.
    pub seeds: Vec<String>,
    /// The primary's name, if the seeds are sentinels.
    pub sentinel_group: Option<String>,
    login: Mutex<RedisConnectionInfo>,
    password_file: Option<PathBuf>,
    server_name: Option<String>,
    skips_verification: bool,
    sentinel_login: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
}

impl Target {
    /// No error repeats the URL, which may hold a password.
    pub fn new(options: &RedisOptions) -> io::Result<Self> {
        let invalid = |why: &str| io::Error::other(format!("--redis: {why}"));
        let (scheme, rest) = options.url.trim().split_once("://").unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase().replace("valkey", "redis");
        let is_tls = scheme.starts_with("rediss");
        let is_sentinel = scheme.ends_with("+sentinel");
        if ![
            "redis",
            "rediss",
            "redis+sentinel",
            "rediss+sentinel",
            "redis+unix",
        ]
        .contains(&scheme.as_str())
        {
            return Err(invalid(
                "expected redis://, rediss://, redis+sentinel://, rediss+sentinel:// or redis+unix://",
            ));
        }
        // The last `@`, since a password may have one.
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (hosts, path) = if scheme == "redis+unix" {
            (rest, "")
        } else {
            rest.split_once('/').unwrap_or((rest, ""))
        };
        let mut path = path.split('/').filter(|part| !part.is_empty());
        let sentinel_group = if is_sentinel {
            let unnamed = || invalid("name the primary, as in redis+sentinel://host/mymaster");
            Some(path.next().ok_or_else(unnamed)?.into())
        } else {
            None
        };
        let database = path
            .next()
            .map_or(Ok(0), str::parse)
            .map_err(|_| invalid("the database is not a number"))?;
        let default_port = if is_sentinel { 26379 } else { 6379 };
        let seed = |host: &str| {
            with_port(host, default_port)
                .ok_or_else(|| invalid("expected HOST or HOST:PORT, several separated by commas"))
        };

        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let from_file = options
            .password_file
            .as_deref()
            .map(read_password)
            .transpose()?;
        let password = from_file
            .or(options.password.clone())
            .unwrap_or_else(|| decode(password));
        let login = login(&decode(user), &password).set_db(database);
        let sentinel = options.sentinel_password.as_deref().unwrap_or_default();
        let (sentinel_user, sentinel_password) = sentinel.split_once(':').unwrap_or(("", sentinel));
        let tls = is_tls.then(|| certificates(options)).transpose()?;
        let has_tls_settings =
            options.ca.is_some() || options.identity.is_some() || options.server_name.is_some();
        if !is_tls && (has_tls_settings || options.skips_verification) {
            return Err(invalid(
                "TLS settings are given, but the URL does not start with rediss",
            ));
        }
        let seeds = hosts.split(',').map(seed).collect::<io::Result<_>>()?;
        Ok(Self {
            seeds,
            sentinel_group,
            login: login.into(),
            password_file: options.password_file.clone(),
            server_name: options.server_name.clone(),
            skips_verification: options.skips_verification,
            sentinel_login: self::login(sentinel_user, sentinel_password),
            tls,
        })
    }

    /// Reads the password file again. If it has changed, returns the command that logs in anew.
    pub fn changed_login(&self) -> Option<Cmd> {
        let password = read_password(self.password_file.as_deref()?).ok()?;
        let mut login = self.login.lock();
        if login.password() == Some(&password) {
            return None;
        }
        *login = login.clone().set_password(&password);
        let mut command = redis::cmd("AUTH");
        command.arg(login.username()).arg(password);
        Some(command)
    }

    pub async fn connect(
        &self,
        address: &str,
        to_sentinel: bool,
    ) -> RedisResult<MultiplexedConnection> {
        let (host, port) = address.rsplit_once(':').unwrap_or_default();
        let host = host.trim_matches(['[', ']']).to_owned();
        let port = port.parse().unwrap_or(0);
        let name = self.server_name.clone().unwrap_or(host.clone());
        let insecure = self.skips_verification;
        let address = match self.tls {
            _ if address.starts_with('/') => ConnectionAddr::Unix(address.into()),
            Some(_) => ConnectionAddr::TcpTls {
                host: name,
                port,
                insecure,
                tls_params: None,
            },
            None => ConnectionAddr::Tcp(host.clone(), port),
        };
        let login = if to_sentinel {
            self.sentinel_login.clone()
        } else {
            self.login.lock().clone()
        };
        let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
        let info = address
            .into_connection_info()?
            .set_redis_settings(login)
            .set_tcp_settings(tcp);
        let client = match &self.tls {
            Some(certificates) => Client::build_with_tls(info, certificates.clone())?,
            None => Client::open(info)?,
        };
        // Callers keep their own deadlines.
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(1024)
            .set_dns_resolver(RealHost(host));
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }
}

/// The client checks the certificate against the name that it looks up, so it is given the server
/// name, and this finds the host instead.
struct RealHost(String);

impl AsyncDNSResolver for RealHost {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(
            async move { Ok(Box::new(tokio::net::lookup_host((&*self.0, port)).await?) as Box<_>) },
        )
    }
}

/// One address of the URL as `host:port`, or a socket's path as it is. `None` if it is neither.
fn with_port(address: &str, default_port: u16) -> Option<String> {
    if address.starts_with('/') {
        return Some(address.into());
    }
    match address.rsplit_once(':') {
        // The colons between an IPv6 address's brackets are not a port's.
        Some((host, port)) if !address.ends_with(']') => {
            (!host.is_empty() && port.parse::<u16>().is_ok()).then(|| address.into())
        }
        _ => (!address.is_empty()).then(|| format!("{address}:{default_port}")),
    }
}

fn read_password(path: &Path) -> io::Result<String> {
    let named =
        |why: String| io::Error::other(format!("--redis-password-file {}: {why}", path.display()));
    let text = crate::text::read_file(path, 64 << 10).map_err(|error| named(error.to_string()))?;
    let password = text.trim();
    if password.is_empty() {
        return Err(named("the file is empty".into()));
    }
    Ok(password.into())
}

fn login(user: &str, password: &str) -> RedisConnectionInfo {
    // A restricted user may not be allowed the command that names the client library.
    let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
    if !user.is_empty() {
        login = login.set_username(user);
    }
    if !password.is_empty() {
        login = login.set_password(password);
    }
    login
}

fn certificates(options: &RedisOptions) -> io::Result<TlsCertificates> {
    let read = |path: &PathBuf| crate::text::read_pem(path);
    let identity = |(cert, key): &(_, _)| {
        Ok::<_, io::Error>(ClientTlsConfig {
            client_cert: read(cert)?,
            client_key: read(key)?,
        })
    };
    Ok(TlsCertificates {
        client_tls: options.identity.as_ref().map(identity).transpose()?,
        root_cert: options.ca.as_ref().map(read).transpose()?,
    })
}
