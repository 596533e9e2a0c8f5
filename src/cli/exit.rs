//! How a command ends.

use std::error::Error;
use std::process::ExitCode;

/// Why a command could not do its work. It is shown to the user.
pub type Failure = Box<dyn Error>;

/// What a command returns. One that has already said what is wrong gives `Ok` with a failing code.
pub type Exit = Result<ExitCode, Failure>;
