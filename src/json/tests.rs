use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value as Json, json};

use super::*;

fn scan_of(operation: &Operation, path: &str) -> Scan {
    let keys = path.split('.').filter(|key| !key.is_empty());
    let mut query = Query::default();
    query.add(&[Question {
        operation: operation.clone(),
        keys: keys.map(String::from).collect(),
    }]);
    Scan::new(query.into())
}

/// The answer to one question, which must be the same wherever the text is cut into pieces.
#[track_caller]
fn answer(operation: Operation, path: &str, text: &str) -> Option<f64> {
    let amounts = [1, 3, usize::MAX].map(|size| {
        let mut scan = scan_of(&operation, path);
        for piece in text.as_bytes().chunks(size) {
            scan.feed(piece);
        }
        scan.end();
        scan.answers()[0].amount
    });
    assert_eq!(amounts, [amounts[0]; 3], "{text}");
    Some(amounts[0]?.billionths() as f64 / 1e9)
}

#[test]
fn a_later_number_replaces_an_earlier_one_unless_it_is_zero_or_null() {
    let number = |text| answer(Operation::Number, "u.n", text);
    assert_eq!(number(r#"{"u":{"n":5}} {"u":{"n":3}}"#), Some(3.0));
    assert_eq!(number(r#"{"u":{"n":5}} {"u":{"n":0}}"#), Some(5.0));
    assert_eq!(number(r#"[{"u":{"n":5}}, {"u":{"n":null}}]"#), Some(5.0));
    assert_eq!(number(r#"{"u":{"n":0}}"#), Some(0.0));
    assert_eq!(number(r#"{"\u0075":{"n":"0.00042"}}"#), Some(0.00042));
    for none in ["-1", "NaN", "Infinity", "[1]", "true", "\"inf\""] {
        let text = format!(r#"{{"u":{{"n":{none}}}}}"#);
        assert_eq!(answer(Operation::Number, "u.n", &text), None, "{none}");
    }
    assert_eq!(answer(Operation::Number, "", "42"), Some(42.0));
    assert_eq!(
        answer(Operation::Number, "a.1", r#"{"a":[7,8,9]}"#),
        Some(8.0)
    );
}

#[test]
fn a_count_has_the_items_that_have_ended() {
    let count = |text| answer(Operation::Count, "data", text);
    assert_eq!(count(r#"{"data":[]}"#), Some(0.0));
    assert_eq!(count(r#"{"data":null}"#), None);
    assert_eq!(
        count(r#"{"data":[NaN,-Infinity,[NaN],"]\"",{"a":"}"}]}"#),
        Some(5.0)
    );
    assert_eq!(count(r#"{"data":[{"a":1},{"a":2},{"a":"#), Some(2.0));
    assert_eq!(answer(Operation::Count, "", "[[1,2],[3]]"), Some(2.0));
}

#[test]
fn a_sum_goes_over_all_events_and_a_last_sum_over_one() {
    for text in [
        r#"{"a":[{"n":1},{"n":2},{}]} {"a":[{"n":0.5},{"n":[4,5]}]} {"a":[{"n":0}]}"#,
        r#"[{"a":[{"n":1},{"n":2},{}]}, {"a":[{"n":0.5},{"n":[4,5]}]}, {"a":[{"n":0}]}]"#,
    ] {
        assert_eq!(answer(Operation::Sum, "a.n", text), Some(12.5));
        assert_eq!(answer(Operation::LastSum, "a.n", text), Some(9.5));
    }
}

#[test]
fn a_length_is_in_bytes_without_escapes() {
    let length = |text: &str| answer(Operation::Length, "t", &format!(r#"{{"t":{text}}}"#));
    assert_eq!(length(r#""a\n\"\\""#), Some(4.0));
    assert_eq!(length(r#""é\u00e9\u20ac""#), Some(7.0));
    assert_eq!(length(r#""😀\ud83d\ude00""#), Some(8.0));
    // A lone surrogate stands for the replacement character.
    assert_eq!(length(r#""\ud83dx\ude00\ud83d""#), Some(10.0));
    assert_eq!(length(r#"["ab",["c"],{"t":"no"},7]"#), Some(3.0));
    assert_eq!(length("null"), None);
}

#[test]
fn has_finds_a_field_or_its_value() {
    let has = |value: Option<&str>, text: &str| {
        let text = format!(r#"{{"e":{text}}}"#);
        answer(Operation::Has(value.map(String::from)), "e", &text).is_some()
    };
    for there in ["{}", r#"{"a":[1]}"#, "[]", "0", "\"\"", "true"] {
        assert!(has(None, there), "{there}");
    }
    assert!(!has(None, "null") && !has(None, "false"));
    assert!(has(Some("error"), "\"error\"") && !has(Some("error"), "\"errors\""));
}

#[test]
fn what_is_not_json_fails() {
    let too_deep = "[".repeat(600);
    for text in [
        "<html>",
        "not found",
        "1,2\n",
        "{'a': 1}",
        "{\"a\"}",
        &too_deep,
    ] {
        let mut scan = scan_of(&Operation::Number, "a");
        scan.feed(text.as_bytes());
        assert!(scan.has_failed(), "{text}");
    }
}

#[test]
fn an_amount_loses_a_floats_noise() {
    let billionths = |text: &str| Amount::parse(text.as_bytes()).map(Amount::billionths);
    assert_eq!(billionths("0.30000000000000004"), Some(300_000_000));
    assert_eq!(billionths("4.2e-4"), Some(420_000));
    assert_eq!(
        billionths("123456789012.1"),
        Some(123_456_789_012_100_000_000)
    );
    assert_eq!(billionths("1e999"), billionths("9000000000000"));
}

#[test]
fn a_request_may_have_a_lone_surrogate_but_not_nest_128_deep() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert!(parse(nested(127).as_bytes()).is_some());
    assert!(parse(nested(128).as_bytes()).is_none());
    assert!(parse(format!(r#"["\"{}", "\ud83d"]"#, nested(200)).as_bytes()).is_some());
}

fn any_json() -> impl Strategy<Value = Json> {
    let leaf = prop_oneof![
        Just(Json::Null),
        any::<i32>().prop_map(Json::from),
        r#"(?s)[\[\]{}"\\é😀a\x00-\x1f]{0,40}"#.prop_map(Json::from),
    ];
    leaf.prop_recursive(4, 40, 5, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Json::from),
            prop::collection::btree_map("[ab]", inner, 0..3).prop_map(|fields| json!(fields)),
        ]
    })
}

/// The bytes of the strings at `keys`, worked out from the built document.
fn length_in(json: &Json, keys: &[&str]) -> usize {
    match (json, keys) {
        (Json::Array(items), _) => items.iter().map(|item| length_in(item, keys)).sum(),
        (Json::String(text), []) => text.len(),
        (Json::Object(_), [key, deeper @ ..]) => length_in(&json[key], deeper),
        _ => 0,
    }
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(24), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_scan_agrees_with_serde_json(json in any_json()) {
        for text in [json.to_string(), format!("{json:#}")] {
            let length = answer(Operation::Length, "a.b", &text).unwrap_or(0.0);
            prop_assert_eq!(length as usize, length_in(&json, &["a", "b"]));
            let count = answer(Operation::Count, "", &text).map(|count| count as usize);
            prop_assert_eq!(count, json.as_array().map(Vec::len));
        }
    }
}
