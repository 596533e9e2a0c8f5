//! A decision's response headers. Usually they are a few whole numbers, which take no allocation:
//! their names stay in the policy.

use super::Decision;
use crate::policy::expr::Env;
use crate::policy::template::Template;
use crate::policy::{Name, Reply};

const MOST_NUMBERS: usize = 5;

/// The values of the policy's first so many headers.
pub type Numbers = arrayvec::ArrayVec<i64, MOST_NUMBERS>;

/// The headers that follow those.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<(Name, HeaderValue)>);

#[derive(Clone, Debug)]
enum HeaderValue {
    Number(i64),
    Text(String),
}

impl Decision {
    /// Adds the headers of the policy's `reply`, once. One with a hole that has no value is left out.
    #[inline(always)]
    pub(super) fn add_headers(&mut self, reply: &Reply, env: Env<'_>) {
        let most_quick = if env.is_plain() { MOST_NUMBERS } else { 0 };
        for quick in reply.leading_numbers.iter().take(most_quick) {
            let Some(number) = quick.get(env) else { break };
            self.numbers.push(number);
        }
        if let Some(rest @ [_, ..]) = reply.headers.get(self.numbers.len()..) {
            self.add_templates(rest, env);
        }
    }

    #[inline(never)]
    fn add_templates(&mut self, templates: &[(Name, Template)], env: Env<'_>) {
        for (name, template) in templates {
            let mut text = Vec::new();
            match template.as_number().and_then(|number| number.whole_value(env)) {
                Some(number) => self.extras_mut().headers.add_number(name, number),
                None if template.write(env, &mut text).is_ok() => {
                    self.extras_mut().headers.add_text(name, text)
                }
                None => {}
            }
        }
    }

    /// For a decision that `settled` is the settlement of.
    pub(crate) fn take_headers_of(&mut self, mut settled: Self) {
        self.extras_mut().headers = std::mem::take(&mut settled.extras_mut().headers);
        self.numbers = settled.numbers;
    }

    pub(crate) fn for_each_header(&self, mut visit: impl FnMut(&str, &str)) {
        let mut digits = itoa::Buffer::new();
        let templates = self.policy().map_or(&[][..], |policy| &policy.reply.headers);
        for ((name, _), number) in templates.iter().zip(&self.numbers) {
            visit(name, digits.format(*number));
        }
        for (name, value) in self.extras.iter().flat_map(|extras| &extras.headers.0) {
            match value {
                HeaderValue::Number(number) => visit(name, digits.format(*number)),
                HeaderValue::Text(text) => visit(name, text),
            }
        }
    }
}

impl Headers {
    pub fn add_number(&mut self, name: &Name, value: i64) {
        self.0.push((name.clone(), HeaderValue::Number(value)));
    }

    /// Anything but printable ASCII is percent-encoded, so no value can end a header or start another.
    pub fn add_text(&mut self, name: &str, value: impl AsRef<[u8]>) {
        let value = percent_encoding::percent_encode(value.as_ref(), percent_encoding::CONTROLS);
        self.0.push((name.into(), HeaderValue::Text(value.collect())));
    }
}
