//! Text that people write or read.

mod file;
mod message;

pub use file::{decoder, read_file, read_pem, to_text};
pub use message::{excerpt, suggest};

pub fn parse_flag(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 4]| {
        words
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text.trim()))
    };
    match (
        is_among(["true", "yes", "on", "1"]),
        is_among(["false", "no", "off", "0"]),
    ) {
        (false, false) => None,
        (is_true, _) => Some(is_true),
    }
}
