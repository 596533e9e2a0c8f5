//! The choices of `on_store_failure`.

/// What to do while Redis cannot be reached.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fallback {
    Allow,
    Deny,
    /// Go on from the use that this replica last saw.
    #[default]
    Local,
}

impl Fallback {
    /// Each choice under the name by which it is written.
    pub const ALL: [(&str, Self); 3] = [
        ("allow", Self::Allow),
        ("deny", Self::Deny),
        ("local", Self::Local),
    ];
}
