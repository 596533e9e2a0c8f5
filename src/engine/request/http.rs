//! A client's own request, as a proxy or another caller passes it on.

/// A key and its value: a header, or an entry of a descriptor.
pub type Entry<'a> = (&'a [u8], &'a [u8]);

/// The pieces of a client's request that attributes can come from.
///
/// ext_proc, the HTTP check, Weir's own gRPC service and `simulate` each fill one in, and all are
/// read by the same code. A source that needs another piece gets a field here, for each of those
/// four to fill.
#[derive(Clone, Debug, Default)]
pub struct Http<'a> {
    pub method: &'a [u8],
    /// The path with its query string.
    pub target: &'a [u8],
    pub remote_address: &'a [u8],
    pub headers: Vec<Entry<'a>>,
    /// The proxy has removed from the client's request every `trusted_header` that it did not set.
    pub is_trusted: bool,
    pub body: Body<'a>,
}

/// How much Weir has of a request's body.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Body<'a> {
    /// There may be one, but the proxy has not shown it.
    #[default]
    Unseen,
    /// Its declared length is past the limit, so it was not waited for.
    TooLarge,
    /// The whole body, which is empty if the request has none.
    Seen(&'a [u8]),
}

/// Whether a back end might take the header `sent` for `wanted`. Those in the manner of CGI take
/// `x_api-key` for `x-api-key`.
fn is_same_name(sent: &[u8], wanted: &str) -> bool {
    let plain = |byte: &u8| {
        if *byte == b'_' {
            b'-'
        } else {
            byte.to_ascii_lowercase()
        }
    };
    sent.iter()
        .map(plain)
        .eq(wanted.as_bytes().iter().map(plain))
}

impl<'a> Http<'a> {
    /// Every value that a back end might take for the header `name`, which is in lower case.
    pub fn header<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'a [u8]> + 's {
        // HTTP/1 sends as `Host` what HTTP/2 calls `:authority`.
        let is_host = move |sent: &[u8]| name == ":authority" && sent.eq_ignore_ascii_case(b"host");
        self.headers
            .iter()
            .filter(move |(sent, _)| is_same_name(sent, name) || is_host(sent))
            .map(|(_, value)| value.trim_ascii())
    }

    /// Every value of a header that only the proxy sets, or none if the proxy is not trusted.
    /// An underscore does not stand for a dash here, since a proxy may let that spelling through.
    pub fn trusted_header<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'a [u8]> + 's {
        self.headers
            .iter()
            .filter(move |(sent, _)| self.is_trusted && sent.eq_ignore_ascii_case(name.as_bytes()))
            .map(|(_, value)| value.trim_ascii())
    }

    /// Whether the body has a `Content-Encoding`.
    pub fn is_compressed(&self) -> bool {
        self.header("content-encoding")
            .any(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"))
    }

    /// Every piece that tells this request from another, by which a retry is recognised.
    pub fn parts(&self) -> impl Iterator<Item = &'a [u8]> {
        // Every field is named, so that a new one cannot be forgotten here.
        let Self {
            method,
            target,
            remote_address,
            headers,
            is_trusted: _,
            body,
        } = self;
        let body = match *body {
            Body::Seen(bytes) => bytes,
            Body::Unseen | Body::TooLarge => &[],
        };
        let headers = headers.iter().flat_map(|&(name, value)| [name, value]);
        [*method, *target, *remote_address, body]
            .into_iter()
            .chain(headers)
    }
}
