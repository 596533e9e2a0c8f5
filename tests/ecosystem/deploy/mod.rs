//! What `deploy/` ships.

mod files;
mod helm;
mod image;
