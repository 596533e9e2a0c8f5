//! Attributes from a request's JSON body, and changes to it. Where the back end could read the body
//! differently, the request is refused.

use serde::de::IgnoredAny;

use super::binding::Binding;
use super::json_body::{fields_of, with_field};
use super::problem::Problem;
use crate::json::{self, Amount, Scan};
use crate::policy::value::attribute::AttributeSet;
use crate::policy::value::source::Source;
use crate::policy::{Ratio, Rewrite};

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
            if let Err(problem) = self.take_aggregates(index) {
                self.reject(index, problem);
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
            // These are read all at once.
            Source::Aggregate(_) => return Ok(()),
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

    /// Gives an attribute the total of its sums and lengths, if the body has any of their fields.
    fn take_aggregates(&mut self, index: usize) -> Result<(), Problem> {
        let policy = self.policy;
        let attribute = &policy.scope.attributes[index];
        let Some(query) = &attribute.aggregates else {
            return Ok(());
        };
        let Some(json) = self.body.json(policy.max_body)? else {
            return Ok(());
        };
        // A key that comes twice or in another case counts as well, so that whichever the back end
        // reads has been paid for.
        let mut scan = Scan::new(query.clone());
        if !policy.exact_paths {
            scan.ignore_case();
        }
        scan.feed(json.get().as_bytes());
        scan.end();

        let mut total: Option<Amount> = None;
        for answer in scan.answers() {
            if answer.has_skipped {
                return Err(Problem::Unreadable(index));
            }
            if let Some(amount) = answer.amount {
                *total.get_or_insert_default() += amount;
            }
        }
        let mut sources = attribute.sources.iter();
        if let Some(total) = total
            && let Some(source) = sources.find(|source| matches!(source, Source::Aggregate(_)))
        {
            // It goes through text so that the attribute's type and range are checked.
            let mut text = Vec::new();
            Ratio::from(total).write(&mut text);
            self.take_single(index, source, [text.into()]);
        }
        Ok(())
    }

    /// The body that the back end is to get in place of the client's. `None` if the rewrite's
    /// condition does not hold, the body is not a JSON object, or it has those values already.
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
        let mut body: Option<String> = None;
        for (keys, value) in &rewrite.fields {
            let value = value.render(self.env());
            let changed = match &body {
                Some(body) => with_field(&fields_of(body), keys, &value),
                None => with_field(self.body.fields(), keys, &value),
            };
            body = changed.or(body);
        }
        body
    }
}
