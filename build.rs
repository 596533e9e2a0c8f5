//! Compiles the protos with protox, so that nobody needs `protoc`.

use std::error::Error;
use std::path::{Path, PathBuf};

/// The services that Weir answers.
const SERVED: [&str; 4] = [
    "envoy/service/ratelimit/v3/rls.proto",
    "envoy/service/ext_proc/v3/external_processor.proto",
    "weir/v1/weir.proto",
    "weir/v1/admin.proto",
];
/// What Weir needs to fetch descriptors files from an xDS server.
const CALLED: [&str; 2] = [
    "envoy/service/discovery/v3/ads.proto",
    "ratelimit/config/ratelimit/v3/rls_conf.proto",
];
/// The messages of a decision, which the server reads and writes itself instead of through prost.
const ENCODED: [&str; 4] = ["DecideRequest", "Decision", "DecideBatch", "DecisionBatch"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    generate_everything(&out)?;
    generate_encoded_server(&out.join("served"))
}

/// Generates every message, client and server, and the descriptors that describe them at run time.
fn generate_everything(out: &Path) -> Result<(), Box<dyn Error>> {
    let all = protox::compile(SERVED.iter().chain(&CALLED), ["proto"])?;
    std::fs::write(
        out.join("descriptors.bin"),
        prost::Message::encode_to_vec(&all),
    )?;
    tonic_prost_build::configure()
        .btree_map(".")
        // A body is then a part of the message that it came in, and not a copy.
        .bytes(".envoy.service.ext_proc.v3.HttpBody.body")
        .include_file("protos.rs")
        .compile_fds(all)?;
    Ok(())
}

/// Generates a second server for `weir.v1.Weir`, which leaves the [`ENCODED`] messages as bytes.
fn generate_encoded_server(out: &Path) -> Result<(), Box<dyn Error>> {
    let mut served = tonic_prost_build::configure()
        .build_client(false)
        .out_dir(out)
        .extern_path(".weir.v1", "crate::proto::v1");
    for message in ENCODED {
        served = served.extern_path(format!(".weir.v1.{message}"), "crate::proto::Encoded");
    }
    std::fs::create_dir_all(out)?;
    served.compile_fds(protox::compile(["weir/v1/weir.proto"], ["proto"])?)?;
    Ok(())
}
