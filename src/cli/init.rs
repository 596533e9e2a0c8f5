//! `weir init`, which writes a starter policy and cases that test it.

use std::path::PathBuf;

use super::exit::Exit;
use super::print::print;

const POLICY: &str = include_str!("starter/my-api.yaml");
const CASES: &str = include_str!("starter/my-api.jsonl");

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the files
    #[arg(default_value = ".")]
    folder: PathBuf,
}

impl Args {
    fn path_of(&self, file_name: &str) -> PathBuf {
        // The paths are printed, and read better without a leading `./`.
        if self.folder.as_os_str() == "." {
            file_name.into()
        } else {
            self.folder.join(file_name)
        }
    }
}

pub fn run(args: &Args) -> Exit {
    let policy = args.path_of("my-api.yaml");
    let cases = args.path_of("my-api.jsonl");
    for path in [&policy, &cases] {
        // Unlike `exists`, this also sees a link that leads nowhere.
        if path.symlink_metadata().is_ok() {
            let path = path.display();
            return Err(format!("{path} is already there, so nothing was written").into());
        }
    }
    let naming_folder = |error| format!("{}: {error}", args.folder.display());
    std::fs::create_dir_all(&args.folder).map_err(naming_folder)?;
    std::fs::write(&policy, POLICY).map_err(naming_folder)?;
    std::fs::write(&cases, CASES).map_err(naming_folder)?;

    let policy = policy.display();
    let cases = cases.display();
    print(format!(
        "Wrote {policy} and {cases}. Next:\n\n  \
         weir simulate --policy {policy} {cases}\n  \
         weir serve --policy {policy}\n  \
         weir ask my-api --request '/v1/search?limit=250' -H x-api-key:demo-pro --explain\n  \
         weir envoy-config --policy {policy} --upstream 127.0.0.1:3000 > envoy.yaml"
    ))
}
