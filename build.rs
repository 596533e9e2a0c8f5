//! Compiles the protos with protox, so that nobody needs `protoc`.

use std::path::PathBuf;

const SERVED: [&str; 4] = [
    "envoy/service/ratelimit/v3/rls.proto",
    "envoy/service/ext_proc/v3/external_processor.proto",
    "weir/v1/weir.proto",
    "weir/v1/admin.proto",
];
const CALLED: [&str; 2] = [
    "envoy/service/discovery/v3/ads.proto",
    "ratelimit/config/ratelimit/v3/rls_conf.proto",
];
/// The server reads and writes these itself.
const ENCODED: [&str; 4] = ["DecideRequest", "Decision", "DecideBatch", "DecisionBatch"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=proto");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let all = protox::compile(SERVED.iter().chain(&CALLED), ["proto"])?;
    std::fs::write(
        out.join("descriptors.bin"),
        prost::Message::encode_to_vec(&all),
    )?;
    tonic_prost_build::configure()
        .btree_map(".")
        .include_file("protos.rs")
        .compile_fds(all)?;

    let mut served = tonic_prost_build::configure()
        .build_client(false)
        .out_dir(out.join("served"))
        .extern_path(".weir.v1", "crate::proto::v1");
    for message in ENCODED {
        served = served.extern_path(format!(".weir.v1.{message}"), "crate::proto::Encoded");
    }
    std::fs::create_dir_all(out.join("served"))?;
    served.compile_fds(protox::compile(["weir/v1/weir.proto"], ["proto"])?)?;
    Ok(())
}
