use fastrand::Rng;

use super::*;
use crate::policy::facts::{Defaults, Facts};
use crate::policy::{Ratio, Rules};

fn eval(source: &str) -> Result<String, String> {
    let scope = Scope::default();
    let formula = Checker::compile(&scope, Stage::Request, source, Checker::any);
    let formula = formula.map_err(|(at, message)| format!("{at}: {message}"))?;
    let mut facts = Facts::new(&[], &Defaults::new(&[]));
    facts.hits = 3;
    let mut out = Vec::new();
    formula.tree.write((&facts).into(), &mut out).map_err(|fault| format!("{fault:?}"))?;
    Ok(String::from_utf8(out).unwrap())
}

#[test]
fn arithmetic_is_exact() {
    for (source, value) in [
        ("ceil(10 * (1 + 0.2 * 7))", "24"),
        ("0.1 + 0.2 == 0.3", "true"),
        ("1 / 3 * 3", "1"),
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
        ("1 + true", "4: expected a number, but this is true or false"),
        ("cel(1)", "0: unknown function `cel`; did you mean `ceil`?"),
        ("hits = 1", "5: unexpected `=`; compare with `==`"),
        ("1 / 0", "4: division by zero"),
        ("2 * cost", "4: `cost` needs the cost, which is not worked out yet here"),
        (
            "response.status",
            "0: `response.status` comes with the response, so only a price or a refund can use it",
        ),
        ("1 +", "3: expected a number, a name or `(`"),
        ("1 / (hits - 3)", "Arithmetic"),
        ("9223372036854775807 * hits", "Arithmetic"),
        (&"(".repeat(100), "33: an expression nests at most 32 deep"),
        (&"1+".repeat(300), "512: an expression has at most 512 tokens"),
    ] {
        assert_eq!(eval(source), Err(error.into()), "{source}");
    }
    assert_eq!(eval(&format!("{}1", "1+".repeat(255))).as_deref(), Ok("256"));
    assert_eq!(eval(&format!("{}false", "true&&".repeat(255))).as_deref(), Ok("false"));
}

/// Attributes of every numeric kind, and a table with fractions and `unlimited` in it.
const DECLARATIONS: &str = "
domain: d
attributes:
  a: { type: integer, min: -9223372036854775808 }
  b: { type: integer, min: -9223372036854775808 }
  x: { type: decimal, min: -9e12 }
  t: { table: t }
tables:
  t: { columns: [n, f], rows: { p: [3, 0.25], q: [unlimited, -1.5], r: [0, unlimited] } }
routes: { r: {} }
";

fn any_number(random: &mut Rng, depth: u32) -> String {
    const LEAVES: [&str; 14] = [
        "a",
        "a",
        "b",
        "b",
        "t.n",
        "t.f",
        "hits",
        "x",
        "0.2",
        "1",
        "3",
        "1000",
        "3e18",
        "unlimited",
    ];
    let choice = if depth == 0 { 0 } else { random.usize(..12) };
    if choice < 2 {
        return LEAVES[random.usize(..LEAVES.len())].into();
    }
    let [left, right] = [(); 2].map(|()| any_number(random, depth - 1));
    match choice {
        2..7 => format!("({left} {} {right})", ["+", "-", "*", "/", "%"][choice - 2]),
        7 | 8 => format!("{}({left}, {right})", ["min", "max"][choice - 7]),
        9 | 10 => format!("{}({left})", ["ceil", "floor"][choice - 9]),
        _ => format!("({} ? {left} : {right})", any_condition(random, depth - 1)),
    }
}

fn any_condition(random: &mut Rng, depth: u32) -> String {
    let operator = ["<", "<=", ">", ">=", "==", "!="][random.usize(..6)];
    let comparison = [(); 2].map(|()| any_number(random, depth)).join(&format!(" {operator} "));
    let rest = ["", "", " && t == 'p'", " || !has(b)"][random.usize(..4)];
    format!("{comparison}{rest}")
}

#[test]
fn every_mention_of_a_column_shares_its_numbers() {
    let policies = crate::Policies::parse(DECLARATIONS).unwrap();
    let Rules::Native(policy) = &policies.domains.values().next().unwrap().rules else { panic!() };
    let compile = |source| Checker::compile(&policy.scope, Stage::Request, source, Checker::any);
    let _formulas = ["t.n", "a < t.n"].map(|source| compile(source).unwrap());
    let column = &policy.scope.attributes[3].table().unwrap().columns[0];
    let (scaled, _) = column.numbers.get().unwrap().scaled.as_ref().unwrap();
    // The column itself, the two mentions and the comparison.
    assert_eq!(Arc::strong_count(scaled), 4);
}

#[test]
fn the_quick_form_agrees_with_the_exact_one() {
    let policies = crate::Policies::parse(DECLARATIONS).unwrap();
    let Rules::Native(policy) = &policies.domains.values().next().unwrap().rules else { panic!() };
    let (scope, mut random, mut answered) = (&policy.scope, Rng::with_seed(1), [0; 2]);
    let (least, most) = (i64::MIN.to_string(), i64::MAX.to_string());
    let integers = ["0", "1", "-1", "7", "-12", "3501", "4e18", &least, &most, "none"];
    let values = [&integers[..], &integers, &["0.5", "-2", "none"], &["p", "q", "r", "none"]];
    for _ in 0..3000 {
        let (number, condition) = (any_number(&mut random, 3), any_condition(&mut random, 2));
        let number = Checker::compile(scope, Stage::Request, &number, Checker::number).unwrap();
        let condition =
            Checker::compile(scope, Stage::Request, &condition, Checker::condition).unwrap();
        let (when_whole, micros_up) = (number.tree.when_whole(), number.tree.micros_up());
        for _ in 0..20 {
            let mut facts = Facts::new(&scope.attributes, &policy.defaults);
            facts.hits = random.i64(0..4);
            for (index, values) in values.iter().enumerate() {
                let text = values[random.usize(..values.len())];
                facts
                    .set(index, scope.attributes[index].parse(text.as_bytes()).unwrap_or_default());
            }
            let env = Env::from(&facts);
            assert_eq!(
                number.tree.eval(env),
                number.tree.exact(env),
                "{}: {facts:?}",
                number.source
            );
            let (whole, exact) = (when_whole.get(env), number.tree.exact(env));
            assert!(
                whole.is_none_or(|whole| exact == Ok(whole.into())),
                "{}: {facts:?}",
                number.source
            );
            let expected = exact.ok().map(Ratio::micros_up);
            let micros = micros_up.get(env);
            assert!(micros.is_none() || micros == expected, "{}: {facts:?}", number.source);
            let (quick, exact) = (condition.tree.quick(env), condition.tree.exact(env));
            assert!(
                quick.is_none_or(|quick| exact == Ok(quick)),
                "{}: {facts:?}",
                condition.source
            );
            answered[usize::from(quick.is_some())] += 1;
        }
    }
    assert!(answered.iter().all(|count| *count > 5000), "{answered:?}");
}
