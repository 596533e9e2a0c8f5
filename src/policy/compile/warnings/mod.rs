//! Warnings about what is legal, and almost surely wrong.

mod clients;
mod limits;
mod measures;
mod routes;

use super::Compiler;
use crate::policy::file::yaml::Node;
use crate::policy::{Limit, Route};

impl Compiler<'_> {
    /// Adds all warnings. The policy must have no mistakes: only then do its routes, limits and
    /// attributes line up with the entries of the file, which give each warning its place.
    pub fn warn(&self, root: &Node, routes: &[Route], limits: &[Limit]) {
        self.warn_of_hidden_routes(root, routes);
        self.warn_of_limits(root, routes, limits);
        self.warn_of_declared_prices(root, routes);
        self.warn_of_rounded_measures(root);
    }
}
