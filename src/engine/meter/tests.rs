use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

use super::*;
use crate::Policies;
use crate::limiter::Rules;
use crate::policy::Ratio;
use Finding::{Absent, Partial, Reported, Unknown};

const POLICY: &str = r#"
domain: d
measures:
  rows: { from: [header x-rows, count body data, length body text] }
  input: { from: [body usage.input, last sum body usage.steps.input] }
  output: { from: body usage.output, otherwise: 1 }
last_event: done
routes:
  all: { rewrite: { body: { a: 1 }, hide_events: { with: usage, without: choices.0 } } }
"#;

/// What a test sends through a meter.
#[derive(Clone, Copy, Default)]
struct Response<'r> {
    headers: &'r [Entry<'r>],
    body: &'r [u8],
    is_cut: bool,
    hides_events: bool,
}

/// What comes out of it.
#[derive(Debug, PartialEq)]
struct Metered {
    findings: Vec<Finding>,
    extent: Extent,
    output: String,
}

impl Response<'_> {
    /// Meters it in chunks of several sizes, which must make no difference.
    #[track_caller]
    fn metered(self) -> Metered {
        let whole = self.in_chunks_of(usize::MAX);
        for size in [1, 7] {
            assert_eq!(self.in_chunks_of(size), whole, "in chunks of {size}");
        }
        whole
    }

    fn in_chunks_of(self, size: usize) -> Metered {
        let policies = Policies::parse(POLICY).unwrap();
        let Rules::Policy(policy) = &policies.domains["d"].rules else {
            unreachable!()
        };
        let mut meter = Meter::new(policy);
        if self.hides_events {
            let rewrite = policy.routes[0].rewrite.as_ref().unwrap();
            meter.hide_events(rewrite.hidden_events.clone().unwrap());
        }
        meter.read_head(Some(200), self.headers);
        let mut output = Vec::new();
        for chunk in self.body.chunks(size) {
            meter.read_chunk(chunk);
            output.extend(meter.take_output().unwrap_or_default());
        }
        if !self.is_cut {
            meter.end();
            output.extend(meter.take_output().unwrap_or_default());
        }
        let summary = meter.summary(b"", b"");
        Metered {
            findings: summary.measures.iter().map(|own| own.1).collect(),
            extent: summary.extent,
            output: String::from_utf8(output).unwrap(),
        }
    }
}

fn whole(body: &str) -> Response<'_> {
    Response {
        body: body.as_bytes(),
        ..Response::default()
    }
}

fn cut(body: &str) -> Response<'_> {
    Response {
        is_cut: true,
        ..whole(body)
    }
}

#[test]
fn reported_absent_and_unknown_are_told_apart() {
    let none = Ratio::ZERO;
    let two = Ratio::from(2);
    let mislabelled: &[Entry<'_>] = &[(b"content-encoding", b"utf-8")];
    let running = "data: {\"usage\": {\"input\": 2, \"output\": 2}}\n\n";
    let finished = format!("{running}data: {{\"done\": true}}\n\n");
    let broken = format!("data: {{oops}}\n\n{finished}");
    let steps = r#"{"usage": {"steps": [{"input": 1}, {"input": 1}], "input": 9}}"#;
    #[rustfmt::skip]
    let cases = [
        (whole(""), Extent::Whole, [Absent, Absent, Absent]),
        (whole(r#"{"data": null}"#), Extent::Whole, [Absent, Absent, Absent]),
        (whole(steps), Extent::Whole, [Absent, Reported(two), Absent]),
        (cut(""), Extent::Cut, [Partial(none), Unknown, Unknown]),
        (cut(r#"{"data": [1, 2, "#), Extent::Cut, [Partial(two), Unknown, Unknown]),
        // A back end that gives no length may end a response in its middle.
        (whole(r#"{"data": [1, 2, "#), Extent::Cut, [Partial(two), Unknown, Unknown]),
        (cut(r#"{"data": [1, 2]}"#), Extent::Cut, [Partial(two), Unknown, Unknown]),
        (Response { headers: mislabelled, ..whole(r#"{"data": [1, 2]}"#) }, Extent::Whole, [Reported(two), Absent, Absent]),
        (whole(r#"{"usage": {"input": [2]}}"#), Extent::Whole, [Absent, Unknown, Absent]),
        (whole(&broken), Extent::Whole, [Partial(none), Reported(two), Reported(two)]),
        (whole("<html>"), Extent::Unreadable, [Partial(none), Unknown, Unknown]),
        (whole("id,name\n1,a\n"), Extent::Unreadable, [Partial(none), Unknown, Unknown]),
        (whole("data: {oops}\n\n"), Extent::Unreadable, [Partial(none), Unknown, Unknown]),
        // These events are read though no content type announces them.
        (whole(running), Extent::Whole, [Absent, Reported(two), Reported(two)]),
        (cut(running), Extent::Cut, [Partial(none), Partial(two), Unknown]),
        (cut(r#"{"done": true, "usage": {"input": 2, "#), Extent::Cut, [Partial(none), Partial(two), Unknown]),
        (cut(r#"{"done": true, "usage": {"input": 2}"#), Extent::Whole, [Absent, Reported(two), Absent]),
        (cut(r#"{"done": true} {"usage": {"input": 2, "#), Extent::Cut, [Partial(none), Partial(two), Unknown]),
        (cut(&finished), Extent::Whole, [Absent, Reported(two), Reported(two)]),
    ];
    for (response, extent, findings) in cases {
        let metered = response.metered();
        let body = String::from_utf8_lossy(response.body);
        assert_eq!(metered.extent, extent, "{body}");
        assert_eq!(metered.findings, findings, "{body}");
    }
}

#[test]
fn an_event_is_not_the_last_if_more_is_delivered_after_it() {
    let first = r#"{"done": true, "text": "one", "usage": {"output": 1}}"#;
    let output_after = |text: &str| {
        let later = format!(r#"{{"text": "{text}", "usage": {{"output": 2}}}}"#);
        let body = format!("data: {first}\n\ndata: {later}\n\n");
        cut(&body).metered().findings[2]
    };
    assert_eq!(output_after(""), Reported(2.into()));
    assert_eq!(output_after("two"), Unknown);
}

/// `body` in each coding, with that coding's name.
fn encoded(body: &[u8]) -> [(&'static str, Vec<u8>); 5] {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(body).unwrap();
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
    zlib.write_all(body).unwrap();
    let mut bare = DeflateEncoder::new(Vec::new(), Compression::fast());
    bare.write_all(body).unwrap();
    let mut brotli = brotli::CompressorWriter::new(Vec::new(), 4096, 3, 20);
    brotli.write_all(body).unwrap();
    [
        ("GZIP", gzip.finish().unwrap()),
        ("deflate", zlib.finish().unwrap()),
        ("deflate", bare.finish().unwrap()),
        ("br", brotli.into_inner()),
        ("identity, zstd", zstd::encode_all(body, 1).unwrap()),
    ]
}

#[test]
fn every_coding_is_read() {
    let body = format!(r#"{{"data": [{}0]}}"#, "\"row\", ".repeat(20_000));
    for (coding, body) in encoded(body.as_bytes()) {
        let response = Response {
            headers: &[(b"Content-Encoding", coding.as_bytes())],
            body: &body,
            ..Response::default()
        };
        let rows = response.metered().findings[0];
        assert_eq!(rows, Reported(20_001.into()), "{coding}");
    }
}

#[test]
fn a_compressed_body_that_is_cut_counts_all_that_was_flushed() {
    let start = format!(r#"{{"data": [{}"#, "\"row\", ".repeat(20_000));
    let flush = |encoder: &mut dyn Write| {
        encoder.write_all(start.as_bytes()).unwrap();
        encoder.flush().unwrap();
    };
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
    let mut brotli = brotli::CompressorWriter::new(Vec::new(), 4096, 3, 20);
    let mut zstd = zstd::Encoder::new(Vec::new(), 1).unwrap();
    flush(&mut gzip);
    flush(&mut zlib);
    flush(&mut brotli);
    flush(&mut zstd);
    for (coding, body) in [
        ("gzip", gzip.get_ref()),
        ("deflate", zlib.get_ref()),
        ("br", brotli.get_ref()),
        ("zstd", zstd.get_ref()),
    ] {
        let response = Response {
            headers: &[(b"content-encoding", coding.as_bytes())],
            body,
            ..cut("")
        };
        let rows = response.metered().findings[0];
        assert_eq!(rows, Partial(20_000.into()), "{coding}");
    }
}

#[test]
fn a_chunk_may_decode_to_only_so_much() {
    let body = zstd::encode_all(&vec![b' '; 65 << 20][..], 1).unwrap();
    let response = Response {
        headers: &[(b"content-encoding", b"zstd")],
        body: &body,
        ..Response::default()
    };
    assert_eq!(response.in_chunks_of(usize::MAX).extent, Extent::Unreadable);
}

#[test]
fn of_a_body_that_cannot_be_decoded_nothing_is_known() {
    for coding in ["compress", "gzip, br", "gzip", "zstd"] {
        let response = Response {
            headers: &[(b"content-encoding", coding.as_bytes())],
            ..whole("\x1f\x1f not what any of them would write")
        };
        let metered = response.metered();
        assert_eq!(metered.extent, Extent::Unreadable, "{coding}");
        assert_eq!(metered.findings, [Unknown; 3], "{coding}");
    }
}

#[test]
fn only_the_events_that_match_are_hidden() {
    let long = format!(
        "data: {{\"usage\": 1, \"a\": \"{}\"}}\n\n",
        "a".repeat(70_000)
    );
    let kept = [
        ": ping\n",
        "data: {\"choices\": [], \"usage\": null}\n\n",
        "data: {\"choices\": [{}], \"usage\": {\"input\": 1}}\n\n",
        &long,
    ]
    .concat();
    let hidden = "event: e\ndata: {\"choices\": [],\ndata: \"usage\": {\"input\": 2}}\n\n";
    for line_end in ["\n", "\r\n", "\r"] {
        let sent = format!("{kept}{hidden}data: [DONE]\n").replace('\n', line_end);
        let expected = format!("{kept}data: [DONE]\n").replace('\n', line_end);
        let metered = Response {
            hides_events: true,
            ..whole(&sent)
        }
        .metered();
        assert!(metered.output == expected, "{line_end:?}");
        assert_eq!(metered.findings[1], Reported(2.into()));
    }
}

#[test]
fn a_body_whose_events_are_hidden_is_passed_on_decoded() {
    let body = " {\"choices\": [], \"usage\": {\"input\": 2}}";
    for (coding, encoded) in encoded(body.as_bytes()) {
        let response = Response {
            headers: &[(b"content-encoding", coding.as_bytes())],
            body: &encoded,
            hides_events: true,
            is_cut: false,
        };
        assert_eq!(response.metered().output, body, "{coding}");
    }
}
