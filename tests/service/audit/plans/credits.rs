//! The credits plan: a base price, and a price for each row that is delivered.

use super::draw_unsuccessful_status;
use crate::audit::dice::Dice;
use crate::audit::prices::{Answered, BodyPrices, Due, Mark, Prices, Step, UNIT};
use crate::audit::script::{Call, Request, Response};

/// No more rows than this are reserved.
const MOST_RESERVED: usize = 1000;

/// A line of the price list.
#[derive(Clone, Copy, Debug)]
struct Endpoint {
    /// It ends where a further parameter can follow.
    path: &'static str,
    base: usize,
    per_row: usize,
}

const fn endpoint(path: &'static str, base: usize, per_row: usize) -> Endpoint {
    Endpoint {
        path,
        base,
        per_row,
    }
}

const ENDPOINTS: [Endpoint; 9] = [
    endpoint("/v1/candles?", 10, 2),
    endpoint("/v1/trades?", 10, 2),
    endpoint("/v1/funding/?", 10, 2),
    endpoint("/v1/ticker?", 10, 3),
    endpoint("/v1/kalshi/prices?", 10, 3),
    endpoint("/v1/snapshots/7?", 10, 3),
    endpoint("/v1/snapshots/7?include_orderbook=true&", 10, 8),
    endpoint("/v1/snapshots/7/at?", 25, 0),
    endpoint("/v1/markets?", 10, 0),
];

impl Endpoint {
    fn due(self, rows: usize, mark: Mark) -> Due {
        Due::new((self.base + self.per_row * rows) as i64 * UNIT, mark)
    }
}

/// The kinds of response.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    /// A 200 that has to be read.
    Body,
    /// A 200 with `x-rows-returned`, which wins over the body.
    Header,
    Head,
    NoContent,
    /// A status of 300 or above, whatever rows it has.
    Unsuccessful,
}

pub fn draw(dice: &mut Dice, key: &str) -> Call {
    use Kind::{Body, Head, Header, NoContent, Unsuccessful};
    let endpoint = dice.pick("endpoint", &ENDPOINTS);
    let asked = dice.pick("asked", &[0, 40, 1000, 5000]);
    let reserved = asked.min(MOST_RESERVED);
    let kinds = [
        [Body; 9].as_slice(),
        &[Header, Header, Head, NoContent, Unsuccessful, Unsuccessful],
    ];
    let kind = dice.pick("kind", &kinds.concat());

    let mut document = Document::new(endpoint);
    let whole = document.draw(dice);
    let mut response = Response {
        status: 200,
        headers: vec!["content-type: application/json".into()],
        body: document.text,
        cost_header: Some("x-credits-used"),
        ..Response::default()
    };
    let base = endpoint.due(0, Mark::Exact);
    let answered = match kind {
        Body => Answered::ByBody(BodyPrices {
            undecodable: endpoint.due(reserved, Mark::Estimated),
            at_head: endpoint.due(0, Mark::Estimated),
            steps: document.steps,
            whole,
        }),
        Header => {
            let rows = dice.number(0..=2000);
            response.headers.push(format!("x-rows-returned: {rows}"));
            Answered::ByHead(endpoint.due(rows, Mark::Exact))
        }
        Head => Answered::ByHead(base.clone()),
        NoContent => {
            response.status = 204;
            Answered::ByHead(base.clone())
        }
        Unsuccessful => {
            response.status = draw_unsuccessful_status(dice);
            Answered::ByHead(base.clone())
        }
    };
    let mut prices = if endpoint.per_row == 0 {
        Prices::flat(*base.cost.start())
    } else {
        Prices {
            reserved: endpoint.due(reserved, Mark::Unsettled),
            unanswered: endpoint.due(reserved, Mark::Estimated),
            failed: base,
            answered,
        }
    };
    if kind == Head {
        // No answer to it can have rows, so a policy need not reserve any.
        let most = *prices.reserved.cost.end();
        prices.reserved.cost = *prices.failed.cost.start()..=most;
        prices.unanswered.cost = prices.reserved.cost.clone();
        prices.unanswered.mark = Mark::Either;
    }
    let method = if kind == Head { "HEAD" } else { "GET" };
    let request = Request {
        line: format!("{method} {}limit={asked}", endpoint.path),
        headers: vec![format!("x-api-key: {key}")],
        ..Request::default()
    };
    Call {
        request,
        response,
        prices,
    }
}

/// The kinds of body.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Rows,
    /// Too long for Envoy to hold, unless it is compressed.
    LongRows,
    /// The JSON stops within a row, though the response ends properly.
    Truncated,
    NullData,
    NoData,
    /// Its `data` is not an array.
    OtherData,
    NotJson,
    Empty,
}

/// Rows that a careless reader would miscount, or stop at.
const ROWS: [&str; 7] = [
    "[1772323200,101.5,-2e-3]",
    r#"{"price": 1.5, "data": [1, 2, 3]}"#,
    r#"{"note":"],[ \" \\","é":"😀"}"#,
    "[NaN, Infinity, -Infinity]",
    r#"{"name":"\ud83d alone"}"#,
    "\n  [[], {}, null]",
    "{}",
];

/// A body that is being written, with the charge for a cut after each piece.
struct Document {
    endpoint: Endpoint,
    text: String,
    steps: Vec<Step>,
    rows: usize,
}

impl Document {
    fn new(endpoint: Endpoint) -> Self {
        Self {
            endpoint,
            text: String::new(),
            steps: Vec::new(),
            rows: 0,
        }
    }

    /// Writes a body, and returns the charge for the whole of it.
    fn draw(&mut self, dice: &mut Dice) -> Due {
        use Shape::{Empty, LongRows, NoData, NotJson, NullData, OtherData, Rows, Truncated};
        let shapes = [
            [Rows; 16].as_slice(),
            &[NullData, NoData, NotJson, Truncated].repeat(2),
            &[LongRows, OtherData, Empty],
        ];
        let shape = dice.pick("shape", &shapes.concat());
        let mut mark = Mark::Exact;
        match shape {
            Rows | LongRows => {
                self.write_rows(dice, shape == LongRows);
                // Once the array has ended its length is known, though the body may yet be cut.
                self.write("]", Mark::Either);
                self.write(r#","next":{"data":[1]}}"#, Mark::Either);
            }
            Truncated => {
                self.write_rows(dice, false);
                let comma = if self.rows == 0 { "" } else { "," };
                self.write(&format!("{comma}[1,"), Mark::Estimated);
                mark = Mark::Estimated;
            }
            NullData => self.write_without_rows(r#"{"data":null}"#),
            NoData => self.write_without_rows(r#"{"meta":{"count":0,"data":[1,2]}}"#),
            OtherData => self.write_without_rows(r#"{"data":{"a":[1,2],"b":2}}"#),
            NotJson => {
                self.write("<html>data: [1, 2]</html>", Mark::Estimated);
                mark = Mark::Estimated;
            }
            // It is read to its end and has no rows, but it is not JSON either.
            Empty => mark = Mark::Either,
        }
        self.endpoint.due(self.rows, mark)
    }

    fn write_rows(&mut self, dice: &mut Dice, is_long: bool) {
        self.write(r#"{"meta":{"data":[0]}, "data": ["#, Mark::Estimated);
        let count = if is_long {
            110
        } else {
            dice.pick("rows", &[0, 1, 7, 30, 100, 2500])
        };
        let long_row = format!(r#"["{}"]"#, "x".repeat(10_000));
        for index in 0..count {
            let comma = if index == 0 { "" } else { "," };
            let short_row = ROWS[dice.number(0..=ROWS.len() - 1)];
            let row = if is_long { &long_row } else { short_row };
            self.rows += 1;
            self.write(&format!("{comma}{row}"), Mark::Estimated);
        }
    }

    fn write_without_rows(&mut self, json: &str) {
        self.write(json.strip_suffix('}').unwrap(), Mark::Either);
        self.write("}", Mark::Either);
    }

    fn write(&mut self, piece: &str, mark_if_cut: Mark) {
        self.text += piece;
        self.steps.push(Step {
            end: self.text.len(),
            due: self.endpoint.due(self.rows, mark_if_cut),
            midway: None,
        });
    }
}
