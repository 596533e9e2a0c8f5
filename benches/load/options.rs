//! The flags that the suite's sections read.

use crate::generator::KEY;

#[derive(clap::Args)]
pub struct Options {
    /// Another server, which you have pinned to core 0 and given a high limit on `key` in the domain `bench`
    #[arg(long, value_name = "NAME=ADDRESS", value_parser = pair)]
    pub peer: Vec<(String, String)>,
    /// Another build of `weir`, which `calls`, `redis` and `metering` measure first and compare with
    #[arg(long, value_name = "PATH")]
    pub against: Option<String>,
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=99))]
    pub rounds: u64,
    /// The length of one turn
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=600))]
    pub seconds: u64,
    /// Write the throughput chart to this SVG file
    #[arg(long)]
    pub chart: Option<std::path::PathBuf>,
}

/// Parses `NAME=VALUE`. In the value, `{key}` marks where the generator puts the number of a key.
pub fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.into(), value.replace("{key}", KEY)))
}
