//! `weir init`.

use std::path::PathBuf;

use super::{Exit, print};

const FILES: [(&str, &str); 2] = [
    ("my-api.yaml", include_str!("starter/my-api.yaml")),
    ("my-api.jsonl", include_str!("starter/my-api.jsonl")),
];

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the files
    #[arg(default_value = ".")]
    folder: PathBuf,
}

pub fn run(args: &Args) -> Exit {
    let paths = FILES.map(|(name, _)| {
        if args.folder.as_os_str() == "." {
            name.into()
        } else {
            args.folder.join(name)
        }
    });
    if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(format!(
            "{} is already there, so nothing was written",
            path.display()
        )
        .into());
    }
    let named = |error| format!("{}: {error}", args.folder.display());
    std::fs::create_dir_all(&args.folder).map_err(named)?;
    paths
        .iter()
        .zip(FILES)
        .try_for_each(|(path, (_, text))| std::fs::write(path, text))
        .map_err(named)?;
    let [policy, cases] = paths.each_ref().map(|path| path.display());
    print(format!(
        "Wrote {policy} and {cases}. Next:\n\n  \
         weir simulate --policy {policy} {cases}\n  \
         weir serve --policy {policy}\n  \
         weir ask my-api --request '/v1/search?limit=250' -H x-api-key:demo-pro --explain\n  \
         weir envoy-config --policy {policy} --upstream 127.0.0.1:3000 > envoy.yaml"
    ))
}
