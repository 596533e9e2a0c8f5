//! Being started under the name `ratelimit`, so that a deployment need only change its image.

use std::env;
use std::ffi::OsString;
use std::path::Path;

/// The command line to run instead of the real one, if Weir was started as `ratelimit`.
pub fn serve_arguments() -> Option<Vec<OsString>> {
    // An image's entry point makes that name the first argument rather than the program.
    let position = env::args_os().take(2).position(is_that_service)?;
    // That service starts even if its files have mistakes.
    let mut arguments = vec!["weir".into(), "serve".into(), "--policy-optional".into()];
    arguments.extend(env::args_os().skip(position + 1));
    Some(arguments)
}

fn is_that_service(program: OsString) -> bool {
    Path::new(&program)
        .file_name()
        .is_some_and(|name| name == "ratelimit")
}
