//! Attributes from a request's JSON body, and changes to it. Where the back end could read the body
//! differently, the request is refused.

use serde::de::IgnoredAny;

use super::binding::Binding;
use super::json_body::with_field;
use super::problem::Problem;
use crate::json;
use crate::policy::Rewrite;
use crate::policy::value::attribute::AttributeSet;
use crate::policy::value::source::Source;

impl<'a> Binding<'a> {
    /// Reads those of `wanted` that have not been looked for yet. Returns whether there were any,
    /// and a body to look in.
    pub(super) fn take_body(&mut self, wanted: AttributeSet) -> bool {
        let wanted = wanted.without(self.taken_from_body);
        if !self.body.is_expected() || wanted.is_empty() {
            return false;
        }
        self.taken_from_body = self.taken_from_body.with(wanted);
        for index in wanted.iter() {
            for source in &self.policy.scope.attributes[index].sources {
                if let Err(problem) = self.take_from_body(index, source) {
                    self.reject(index, problem);
                }
            }
        }
        true
    }

    /// Notes a problem unless the body can be read. A route that rewrites the body needs it even
    /// if no attribute does.
    pub(super) fn require_body(&mut self) {
        if self.body.is_expected()
            && let Err(problem) = self.body.json(self.policy.max_body)
        {
            self.problem.get_or_insert(problem);
        }
    }

    /// Reads one source of an attribute, if that source is in the body.
    fn take_from_body(&mut self, index: usize, source: &'a Source) -> Result<(), Problem> {
        let policy = self.policy;
        let attribute = &self.policy.scope.attributes[index];
        let keys = match source.place() {
            Source::Body(keys) => keys,
            Source::BodySize => {
                let size = self.body.bytes(policy.max_body)?.len();
                self.give_number(index, source, size);
                return Ok(());
            }
            // The attribute has other sources too, which were read with the head.
            Source::Header(_)
            | Source::TrustedHeader(_)
            | Source::Bearer
            | Source::Query(_)
            | Source::Metadata(..)
            | Source::Path
            | Source::Method
            | Source::RemoteAddress
            | Source::Count(_) => return Ok(()),
        };
        let Some(found) = self.body.find(policy, index, keys)? else {
            return Ok(());
        };
        let unreadable = Problem::Unreadable(index);
        if source.is_count() {
            let items: Vec<IgnoredAny> =
                serde_json::from_str(found[0].get()).map_err(|_| unreadable)?;
            self.give_number(index, source, items.len());
            return Ok(());
        }
        let texts: Vec<_> = found
            .into_iter()
            .map(json::scalar)
            .collect::<Option<_>>()
            .ok_or(unreadable)?;
        match attribute.list {
            Some(_) if texts.iter().any(|text| text.is_empty()) => return Err(unreadable),
            Some(_) => self.give_from(index, source, attribute.parse_list(&texts)),
            None => self.take_single(index, source, texts),
        }
        Ok(())
    }

    /// The body that the back end is to get in place of the client's. `None` if the rewrite's
    /// condition does not hold, or the body is not a JSON object.
    pub fn rewritten(&mut self, rewrite: &Rewrite) -> Option<String> {
        let Ok(Some(json)) = self.body.json(self.policy.max_body) else {
            return None;
        };
        let is_due = rewrite
            .when
            .as_ref()
            .is_none_or(|when| when.tree.eval(self.env()) == Ok(true));
        if !is_due || !json.get().starts_with('{') {
            return None;
        }
        let mut body = json.get().to_owned();
        for (keys, value) in &rewrite.fields {
            body = with_field(&body, keys, &value.render(self.env()));
        }
        Some(body)
    }
}
