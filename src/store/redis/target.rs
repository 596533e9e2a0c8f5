//! Reads a `--redis` URL, and opens connections to the servers that it names.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, TlsCertificates,
};

#[derive(Clone, Default)]
pub struct RedisOptions {
    pub url: String,
    pub prefix: String,
    /// For all the calls of one decision together.
    pub timeout: Duration,
    pub password: Option<String>,
    pub sentinel_password: Option<String>,
    pub ca: Option<PathBuf>,
    /// A certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

pub struct Target {
    /// `host:port`, or the path of a Unix socket.
    pub seeds: Vec<String>,
    /// The primary's name, if the seeds are sentinels.
    pub sentinel_group: Option<String>,
    login: RedisConnectionInfo,
    sentinel_login: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
}

impl Target {
    /// No error repeats the URL, which may hold a password.
    pub fn new(options: &RedisOptions) -> io::Result<Self> {
        let invalid = |why: &str| io::Error::other(format!("--redis: {why}"));
        let (scheme, rest) = options.url.trim().split_once("://").unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase().replace("valkey", "redis");
        let (is_tls, is_sentinel) = (scheme.starts_with("rediss"), scheme.ends_with("+sentinel"));
        if !["redis", "rediss", "redis+sentinel", "rediss+sentinel", "redis+unix"]
            .contains(&scheme.as_str())
        {
            return Err(invalid(
                "expected redis://, rediss://, redis+sentinel://, rediss+sentinel:// or redis+unix://",
            ));
        }
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (hosts, path) = if scheme == "redis+unix" {
            (rest, "")
        } else {
            rest.split_once('/').unwrap_or((rest, ""))
        };
        let mut path = path.split('/').filter(|part| !part.is_empty());
        let sentinel_group = match is_sentinel {
            true => Some(
                path.next()
                    .ok_or_else(|| {
                        invalid("name the primary, as in redis+sentinel://host/mymaster")
                    })?
                    .into(),
            ),
            false => None,
        };
        let database = path
            .next()
            .map_or(Ok(0), str::parse)
            .map_err(|_| invalid("the database is not a number"))?;
        let seed = |host: &str| match (
            host.starts_with('/'),
            host.rsplit_once(':').filter(|_| !host.ends_with(']')),
        ) {
            (true, _) => Ok(host.into()),
            (_, Some((name, port))) if !name.is_empty() && port.parse::<u16>().is_ok() => {
                Ok(host.into())
            }
            (_, None) if !host.is_empty() => {
                Ok(format!("{host}:{}", if is_sentinel { 26379 } else { 6379 }))
            }
            _ => Err(invalid("expected HOST or HOST:PORT, several separated by commas")),
        };

        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let login = login(&decode(user), options.password.as_deref().unwrap_or(&decode(password)))
            .set_db(database);
        let sentinel = options.sentinel_password.as_deref().unwrap_or_default();
        let (sentinel_user, sentinel_password) = sentinel.split_once(':').unwrap_or(("", sentinel));
        let tls = is_tls.then(|| certificates(options)).transpose()?;
        if !is_tls && (options.ca.is_some() || options.identity.is_some()) {
            return Err(invalid("certificates are given, but the URL does not start with rediss"));
        }
        let seeds = hosts.split(',').map(seed).collect::<io::Result<_>>()?;
        Ok(Self {
            seeds,
            sentinel_group,
            login,
            sentinel_login: self::login(sentinel_user, sentinel_password),
            tls,
        })
    }

    pub async fn connect(
        &self,
        address: &str,
        to_sentinel: bool,
    ) -> RedisResult<MultiplexedConnection> {
        let (host, port) = address.rsplit_once(':').unwrap_or_default();
        let (host, port) = (host.trim_matches(['[', ']']).into(), port.parse().unwrap_or(0));
        let address = match self.tls {
            _ if address.starts_with('/') => ConnectionAddr::Unix(address.into()),
            Some(_) => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        };
        let login = if to_sentinel { &self.sentinel_login } else { &self.login };
        let tcp = redis::io::tcp::TcpSettings::default().set_nodelay(true);
        let info =
            address.into_connection_info()?.set_redis_settings(login.clone()).set_tcp_settings(tcp);
        let client = match &self.tls {
            Some(certificates) => Client::build_with_tls(info, certificates.clone())?,
            None => Client::open(info)?,
        };
        // Callers keep their own deadlines.
        let config =
            AsyncConnectionConfig::new().set_response_timeout(None).set_pipeline_buffer_size(1024);
        client.get_multiplexed_async_connection_with_config(&config).await
    }
}

fn login(user: &str, password: &str) -> RedisConnectionInfo {
    let login = RedisConnectionInfo::default().set_skip_set_lib_name();
    let login = if user.is_empty() { login } else { login.set_username(user) };
    if password.is_empty() { login } else { login.set_password(password) }
}

fn certificates(options: &RedisOptions) -> io::Result<TlsCertificates> {
    let read = |path: &PathBuf| crate::text::read_pem(path);
    let identity = |(cert, key): &(_, _)| {
        Ok::<_, io::Error>(ClientTlsConfig { client_cert: read(cert)?, client_key: read(key)? })
    };
    Ok(TlsCertificates {
        client_tls: options.identity.as_ref().map(identity).transpose()?,
        root_cert: options.ca.as_ref().map(read).transpose()?,
    })
}
