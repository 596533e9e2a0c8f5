//! Where to listen.

use std::fmt;
use std::path::PathBuf;

/// An address to listen on, written `HOST:PORT` or `unix:PATH`. `:PORT` means every IPv4 interface.
#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(String),
    Unix(PathBuf),
}

impl std::str::FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if let Some(path) = text.strip_prefix("unix:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            return Ok(Self::Unix(path.into()));
        }
        // The port follows the last colon, since an IPv6 host has colons of its own.
        if let Some((host, port)) = text.rsplit_once(':')
            && port.parse::<u16>().is_ok()
            && !host.contains('/')
        {
            let host = if host.is_empty() { "0.0.0.0" } else { host };
            return Ok(Self::Tcp(format!("{host}:{port}")));
        }
        Err("expected HOST:PORT or unix:PATH")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
