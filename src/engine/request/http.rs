//! A client's own request, as a proxy or a trace gives it.

/// A key and its value.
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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Body<'a> {
    /// There may be one, but the proxy has not shown it.
    #[default]
    Unseen,
    /// Its declared length is past the limit, so it was not waited for.
    TooLarge,
    Seen(&'a [u8]),
}

/// Back ends in the manner of CGI take `x_api-key` for `x-api-key`.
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
        let host = move |sent: &[u8]| name == ":authority" && sent.eq_ignore_ascii_case(b"host");
        let own = self
            .headers
            .iter()
            .filter(move |(sent, _)| is_same_name(sent, name) || host(sent));
        own.map(|(_, value)| value.trim_ascii())
    }

    /// Spelt exactly, since a proxy removes only that spelling for certain.
    pub fn trusted_header<'s>(&'s self, name: &'s str) -> impl Iterator<Item = &'a [u8]> + 's {
        let own = self
            .headers
            .iter()
            .filter(move |(sent, _)| sent.eq_ignore_ascii_case(name.as_bytes()));
        own.filter(|_| self.is_trusted)
            .map(|(_, value)| value.trim_ascii())
    }

    pub fn is_compressed(&self) -> bool {
        self.header("content-encoding")
            .any(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"))
    }

    /// All that tells it from another request.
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
