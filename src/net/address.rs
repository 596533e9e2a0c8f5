//! Where to listen.

use std::fmt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(String),
    Unix(PathBuf),
}

impl std::str::FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (
            text.trim().strip_prefix("unix:"),
            text.trim().rsplit_once(':'),
        ) {
            (Some(path), _) => Ok(Self::Unix(path.strip_prefix("//").unwrap_or(path).into())),
            (_, Some((host, port))) if port.parse::<u16>().is_ok() && !host.contains('/') => {
                Ok(Self::Tcp(format!(
                    "{}:{port}",
                    if host.is_empty() { "0.0.0.0" } else { host }
                )))
            }
            _ => Err("expected HOST:PORT or unix:PATH"),
        }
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
