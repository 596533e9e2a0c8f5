//! The plan in `headers.yaml`, whose measures are in a response's headers.

use super::draw_unsuccessful_status;
use crate::audit::dice::Dice;
use crate::audit::prices::{Answered, Due, Mark, Prices, UNIT, decimal};
use crate::audit::script::{Call, Request, Response};

pub fn draw(dice: &mut Dice, key: &str) -> Call {
    let measure = dice.pick("measure", &["rows", "pages", "extras", "seconds"]);
    let method = dice.pick("method", &["GET", "GET", "POST", "HEAD"]);
    let asked = dice.pick("asked", &[0, 50, 1000]);
    let status = if dice.pick("succeeds", &[true, true, false]) {
        dice.pick("success", &[200, 200, 201, 204])
    } else {
        draw_unsuccessful_status(dice)
    };
    let cost = |amount: i64| 10 * UNIT + 2 * amount;

    let mut headers = Vec::new();
    let mut due = match measure {
        "pages" => Due::new(cost(3 * UNIT), Mark::Estimated),
        "extras" => Due::new(cost(0), Mark::Exact),
        _ => Due::new(cost(asked * UNIT), Mark::Estimated),
    };
    if dice.pick("is reported", &[true, true, false]) {
        let most = dice.pick("most", &[0, 20, 3000]);
        let step = if measure == "seconds" { 420 } else { UNIT };
        let amount = dice.number(0..=most) as i64 * step;
        headers.push(format!("x-{measure}: {}", decimal(amount)));
        due = Due::new(cost(amount), Mark::Exact);
    }
    if status >= 500 {
        due = Due::new(0, Mark::Exact);
    }
    Call {
        request: Request {
            line: format!("{method} /{measure}?limit={asked}"),
            headers: vec![format!("x-api-key: {key}")],
            ..Request::default()
        },
        response: Response {
            status,
            headers,
            body: "some text ".repeat(dice.pick("words", &[0, 3, 300])),
            ..Response::default()
        },
        prices: Prices {
            reserved: Due::new(cost(asked * UNIT), Mark::Unsettled),
            unanswered: Due::new(
                cost(if measure == "pages" { 3 } else { asked } * UNIT),
                Mark::Estimated,
            ),
            failed: Due::new(0, Mark::Exact),
            answered: Answered::ByHead(due),
        },
    }
}

pub fn draw_with_cost_header(dice: &mut Dice, key: &str) -> Call {
    let mut call = draw(dice, key);
    call.response.cost_header = Some("x-cost");
    call
}
