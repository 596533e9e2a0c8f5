//! A provider's response as it is written, with the charge for a cut after each piece.

use std::ops::{Range, RangeInclusive};

use serde_json::Value as Json;

use super::usage::{Model, Usage};
use crate::audit::dice::Dice;
use crate::audit::prices::{BodyPrices, Due, Mark, Step};

/// Words whose length in JSON is not their length in bytes, or that look like a stream's own parts.
const WORDS: [&str; 8] = [
    "the ",
    "weir holds ",
    "café ",
    "😀",
    "\n\n",
    "\"usage\": {} ",
    "data: [DONE] ",
    "a\\b ",
];

pub fn draw_text(dice: &mut Dice, most_words: usize) -> String {
    let mut text = String::new();
    for _ in 0..dice.number(1..=most_words) {
        text += WORDS[dice.number(0..=WORDS.len() - 1)];
    }
    text
}

/// A vendor's code first notes what a piece tells, and then writes the piece.
pub struct Transcript {
    pub body: String,
    pub hidden: Range<usize>,
    /// The input, if it has been reported ahead of the final usage.
    pub early_usage: Option<Usage>,
    pub final_usage: Option<Usage>,
    /// The stream has nothing but an error.
    pub is_only_error: bool,
    model: Model,
    reserved_input: usize,
    text_bytes: usize,
    steps: Vec<Step>,
    /// The latest usage when the last piece was written.
    written_usage: Option<Usage>,
    line_end: &'static str,
    /// JSON is written in ASCII, as Python does it.
    is_ascii: bool,
}

impl Transcript {
    pub fn new(dice: &mut Dice, model: Model, reserved_input: usize) -> Self {
        Self {
            body: String::new(),
            hidden: 0..0,
            early_usage: None,
            final_usage: None,
            is_only_error: false,
            model,
            reserved_input,
            text_bytes: 0,
            steps: Vec::new(),
            written_usage: None,
            line_end: dice.pick("line end", &["\n", "\n", "\r\n"]),
            is_ascii: dice.flip("is ASCII"),
        }
    }

    /// Draws text, reasoning or a tool's arguments for the next piece, and counts it as delivered.
    pub fn generate(&mut self, dice: &mut Dice) -> String {
        let text = draw_text(dice, 12);
        self.text_bytes += text.len();
        text
    }

    /// Writes an event, which is named after its `type` if it has one.
    pub fn write_event(&mut self, data: &Json) {
        let mut lines = Vec::new();
        if let Some(name) = data["type"].as_str() {
            lines.push(format!("event: {name}"));
        }
        lines.push(format!("data: {}", self.spell(data)));
        self.write_block(&lines.join(self.line_end));
    }

    /// Writes `lines`, and the empty line that ends an event.
    pub fn write_block(&mut self, lines: &str) {
        self.write(&format!("{lines}{0}{0}", self.line_end));
    }

    /// Writes a response that is not a stream. Its text, if any, comes before its field `usage_field`,
    /// which reports `usage`. Without `usage`, that field is left out.
    pub fn write_document(&mut self, mut document: Json, usage_field: &str, usage: Option<Usage>) {
        if usage.is_none() {
            document.as_object_mut().unwrap().shift_remove(usage_field);
            self.write(&self.spell(&document));
            return;
        }
        let whole = self.spell(&document);
        let field = format!(r#""{usage_field}":{}"#, document[usage_field]);
        let (before, after) = whole.split_once(&field).unwrap();
        self.write(before);
        self.final_usage = usage;
        self.write(&field);
        self.write(after);
    }

    /// The text of `json`. An id of `LONE` becomes a lone surrogate, which no Rust string can hold.
    pub fn spell(&self, json: &Json) -> String {
        let text = json.to_string().replace("LONE", r"\ud83d");
        if self.is_ascii {
            text.replace('é', r"\u00e9").replace('😀', r"\ud83d\ude00")
        } else {
            text
        }
    }

    pub fn write(&mut self, piece: &str) {
        let before = self.steps.last().map(|step| step.due.clone());
        let before = before.unwrap_or(self.due_before_anything());
        let due = self.due();
        let usage = self.final_usage.or(self.early_usage);
        let midway = if before.mark == Mark::Exact {
            None
        } else if let Some(usage) = usage.filter(|_| usage != self.written_usage) {
            // Of a usage that is cut, some counts are read and some are not. The dearest reading
            // has the whole input, and not yet how much of it was cached.
            let uncached = Usage {
                input: usage.all_input(),
                output: usage.output + self.text_bytes.div_ceil(4),
                ..usage
            };
            Some(0..=before.cost.end() + self.model.cost(uncached))
        } else {
            Some(*before.cost.start()..=*due.cost.end())
        };
        self.written_usage = usage;
        self.body += piece;
        self.steps.push(Step {
            end: self.body.len(),
            due,
            midway,
        });
    }

    /// The charge if nothing more comes.
    fn due(&self) -> Due {
        if self.is_only_error {
            // Until the stream has ended, it is not certain that the error is all.
            return Due::new(0, Mark::Either);
        }
        if let Some(usage) = self.final_usage {
            return Due::new(self.model.cost(usage), Mark::Exact);
        }
        let output = self.text_bytes.div_ceil(4);
        match self.early_usage {
            Some(usage) => Due::new(self.model.cost(Usage { output, ..usage }), Mark::Estimated),
            None => self.on_reserved_input(output..=output, Mark::Estimated),
        }
    }

    pub fn due_before_anything(&self) -> Due {
        self.on_reserved_input(0..=0, Mark::Estimated)
    }

    /// The charge for the reserved input, and so many tokens of output.
    pub fn on_reserved_input(&self, output: RangeInclusive<usize>, mark: Mark) -> Due {
        let cost = |output: &usize| {
            self.model.cost(Usage {
                input: self.reserved_input,
                output: *output,
                ..Usage::default()
            })
        };
        Due {
            cost: cost(output.start())..=cost(output.end()),
            mark,
        }
    }

    pub fn into_prices(self) -> BodyPrices {
        let mut whole = self.due();
        if self.is_only_error {
            whole.mark = Mark::Exact;
        }
        BodyPrices {
            undecodable: self.due_before_anything(),
            at_head: self.due_before_anything(),
            whole,
            steps: self.steps,
        }
    }
}
