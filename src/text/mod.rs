//! Text that people write or read.

mod file;
mod message;

pub use file::{decoder, read_file, read_pem, to_text};
pub use message::{excerpt, suggest};

/// Reads any of the usual ways to write true or false, in any letter case.
pub fn parse_flag(text: &str) -> Option<bool> {
    let text = text.trim();
    let is_text = |word: &&str| word.eq_ignore_ascii_case(text);
    if ["true", "yes", "on", "1"].iter().any(is_text) {
        Some(true)
    } else if ["false", "no", "off", "0"].iter().any(is_text) {
        Some(false)
    } else {
        None
    }
}
