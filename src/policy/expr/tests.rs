use super::inputs::Inputs;
use super::*;

/// Evaluates `source` with `hits` at 3, and gives its value or its error as text.
fn eval(source: &str) -> Result<String, String> {
    let scope = Scope::default();
    let formula = Checker::compile(&scope, Stage::Request, source, Checker::any);
    let formula = formula.map_err(|(at, message)| format!("{at}: {message}"))?;
    let mut inputs = Inputs::new(&[]);
    inputs.hits = 3;
    let mut out = Vec::new();
    formula
        .tree
        .write(Env::new(&inputs), &mut out)
        .map_err(|fault| format!("{fault:?}"))?;
    Ok(String::from_utf8(out).unwrap())
}

#[test]
fn arithmetic_is_exact() {
    for (source, value) in [
        ("ceil(10 * (1 + 0.2 * 7))", "24"),
        ("0.1 + 0.2 == 0.3", "true"),
        ("1 / 3 * 3", "1"),
        ("duration(360)", "6m0s"),
        ("duration(0)", "0s"),
        ("duration(0.0121)", "13ms"),
        ("duration(64.57)", "1m4.57s"),
        ("duration(2d + 1)", "48h0m1s"),
        ("10 - 2 - 3", "5"),
        ("floor(-1 / 2)", "-1"),
        ("-7 % 3", "2"),
        ("max(1,200)", "200"),
        ("min(unlimited, 5, hits) + 1m", "63"),
        ("hits <= 1 ? 5 : hits <= 3 ? 10 : 20", "10"),
        ("hits in [1, 2 + 1] && !('a' in ['b']) || false", "true"),
        ("(true == (hits > 5)) ? 'x' : \"y\"", "y"),
        ("false && 1 / (hits - 3) > 0", "false"),
    ] {
        assert_eq!(eval(source).as_deref(), Ok(value), "{source}");
    }
}

#[test]
fn mistakes_say_where_and_why() {
    for (source, error) in [
        (
            "1 + true",
            "4: expected a number, but this is true or false",
        ),
        ("cel(1)", "0: unknown function `cel`; did you mean `ceil`?"),
        ("hits = 1", "5: unexpected `=`; compare with `==`"),
        ("1 / 0", "4: division by zero"),
        (
            "2 * cost",
            "4: `cost` needs the cost, which is not worked out yet here",
        ),
        (
            "response.status",
            "0: `response.status` comes with the response, so only a price or a refund can use it",
        ),
        ("1 +", "3: expected a number, a name or `(`"),
        ("1 / (hits - 3)", "Arithmetic"),
        ("9223372036854775807 * hits", "Arithmetic"),
        (&"(".repeat(100), "33: an expression nests at most 32 deep"),
        (
            &"1+".repeat(300),
            "512: an expression has at most 512 tokens",
        ),
    ] {
        assert_eq!(eval(source), Err(error.into()), "{source}");
    }
    assert_eq!(
        eval(&format!("{}1", "1+".repeat(255))).as_deref(),
        Ok("256")
    );
    assert_eq!(
        eval(&format!("{}false", "true&&".repeat(255))).as_deref(),
        Ok("false")
    );
}
