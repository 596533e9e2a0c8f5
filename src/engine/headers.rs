//! A decision's response headers.

use std::sync::Arc;

use arrayvec::ArrayVec;

use crate::policy::expr::Env;
use crate::policy::template::Template;
use crate::policy::{Name, Reply};

/// Usually they are a few whole numbers under the policy's names, which takes no allocation.
#[derive(Clone, Debug, Default)]
pub struct Headers {
    /// The names of the policy's headers, and the values of the first so many.
    names: Option<Arc<[Name]>>,
    numbers: ArrayVec<i64, 4>,
    others: Vec<(Name, HeaderValue)>,
}

#[derive(Clone, Debug)]
enum HeaderValue {
    Number(i64),
    Text(String),
}

impl Headers {
    /// Adds the headers of `reply`, once. One with a hole that has no value is left out.
    #[inline(always)]
    pub fn add_templates(&mut self, reply: &Reply, env: Env<'_>) {
        let mut rest = &reply.headers[..];
        while let [(_, template), later @ ..] = rest
            && let Some(number) = template.whole_number(env)
            && self.numbers.try_push(number).is_ok()
        {
            rest = later;
        }
        if !self.numbers.is_empty() {
            self.names = Some(reply.header_names());
        }
        if !rest.is_empty() {
            self.add_other_templates(rest, env);
        }
    }

    #[inline(never)]
    fn add_other_templates(&mut self, templates: &[(Name, Template)], env: Env<'_>) {
        for (name, template) in templates {
            let mut text = Vec::new();
            match template.whole_number(env) {
                Some(number) => self.add_number(name, number),
                None if template.write(env, &mut text).is_ok() => self.add_text(name, text),
                None => {}
            }
        }
    }

    pub fn add_number(&mut self, name: &Name, value: i64) {
        self.others.push((name.clone(), HeaderValue::Number(value)));
    }

    /// Anything but printable ASCII is percent-encoded, so no value can end a header or start another.
    pub fn add_text(&mut self, name: &str, value: impl AsRef<[u8]>) {
        let value = percent_encoding::percent_encode(value.as_ref(), percent_encoding::CONTROLS);
        self.others.push((name.into(), HeaderValue::Text(value.collect())));
    }

    pub fn for_each(&self, mut visit: impl FnMut(&str, &str)) {
        let mut digits = itoa::Buffer::new();
        for (name, number) in self.names.as_deref().unwrap_or_default().iter().zip(&self.numbers) {
            visit(name, digits.format(*number));
        }
        for (name, value) in &self.others {
            match value {
                HeaderValue::Number(number) => visit(name, digits.format(*number)),
                HeaderValue::Text(text) => visit(name, text),
            }
        }
    }
}
