//! The field numbers of the messages that are read or written by hand. Each module is a message,
//! and each constant has the name that its field has in the `.proto` file.

// Messages that both APIs use.

/// An `Entry`, Envoy's `HeaderValue` or an entry of a map. All three have the same numbers.
pub mod pair {
    pub const KEY: u64 = 1;
    pub const VALUE: u64 = 2;
}

/// `google.protobuf.UInt32Value` and `UInt64Value`.
pub mod wrapper {
    pub const VALUE: u64 = 1;
}

/// `google.protobuf.Duration`.
pub mod duration {
    pub const SECONDS: u64 = 1;
}

/// `google.protobuf.Struct`, which is a map from names to values.
pub mod structure {
    pub const FIELDS: u64 = 1;
}

/// `google.protobuf.Value`.
pub mod value {
    pub const NUMBER_VALUE: u64 = 2;
    pub const STRING_VALUE: u64 = 3;
    pub const STRUCT_VALUE: u64 = 5;
}

// Envoy's API, in `proto/envoy/service/ratelimit/v3/rls.proto` and the files that it imports.

/// `RateLimitRequest`.
pub mod rate_limit_request {
    pub const DOMAIN: u64 = 1;
    pub const DESCRIPTORS: u64 = 2;
    pub const HITS_ADDEND: u64 = 3;
}

/// `RateLimitDescriptor`.
pub mod rate_limit_descriptor {
    pub const ENTRIES: u64 = 1;
    pub const LIMIT: u64 = 2;
    pub const HITS_ADDEND: u64 = 3;
    pub const IS_NEGATIVE_HITS: u64 = 4;
}

/// `RateLimitDescriptor.RateLimitOverride`.
pub mod rate_limit_override {
    pub const REQUESTS_PER_UNIT: u64 = 1;
    pub const UNIT: u64 = 2;
    pub const UNIT_MULTIPLIER: u64 = 3;
}

/// `RateLimitResponse`.
pub mod rate_limit_response {
    pub const OVERALL_CODE: u64 = 1;
    pub const STATUSES: u64 = 2;
    pub const RESPONSE_HEADERS_TO_ADD: u64 = 3;
    pub const REQUEST_HEADERS_TO_ADD: u64 = 4;
    pub const RAW_BODY: u64 = 5;
    pub const DYNAMIC_METADATA: u64 = 6;
}

/// `RateLimitResponse.DescriptorStatus`.
pub mod descriptor_status {
    pub const CODE: u64 = 1;
    pub const CURRENT_LIMIT: u64 = 2;
    pub const LIMIT_REMAINING: u64 = 3;
    pub const DURATION_UNTIL_RESET: u64 = 4;
}

/// `RateLimitResponse.RateLimit`.
pub mod rate_limit {
    pub const REQUESTS_PER_UNIT: u64 = 1;
    pub const UNIT: u64 = 2;
    pub const NAME: u64 = 3;
    pub const UNIT_MULTIPLIER: u64 = 4;
}

// Envoy's API, in `proto/envoy/service/ext_proc/v3/external_processor.proto`.

/// `ProcessingRequest`.
pub mod processing_request {
    pub const REQUEST_HEADERS: u64 = 2;
    pub const RESPONSE_HEADERS: u64 = 3;
    pub const REQUEST_BODY: u64 = 4;
    pub const RESPONSE_BODY: u64 = 5;
    pub const REQUEST_TRAILERS: u64 = 6;
    pub const RESPONSE_TRAILERS: u64 = 7;
}

/// `HttpHeaders`.
pub mod http_headers {
    pub const HEADERS: u64 = 1;
    pub const END_OF_STREAM: u64 = 3;
}

/// `HeaderMap`.
pub mod header_map {
    pub const HEADERS: u64 = 1;
}

/// `Header`, whose value is bytes.
pub mod raw_header {
    pub const KEY: u64 = 1;
    pub const RAW_VALUE: u64 = 3;
}

/// `HttpBody`.
pub mod http_body {
    pub const BODY: u64 = 1;
    pub const END_OF_STREAM: u64 = 2;
}

/// `ProcessingResponse`.
pub mod processing_response {
    pub const REQUEST_HEADERS: u64 = 1;
    pub const RESPONSE_HEADERS: u64 = 2;
    pub const REQUEST_BODY: u64 = 3;
    pub const RESPONSE_BODY: u64 = 4;
    pub const REQUEST_TRAILERS: u64 = 5;
    pub const RESPONSE_TRAILERS: u64 = 6;
    pub const IMMEDIATE_RESPONSE: u64 = 7;
    pub const DYNAMIC_METADATA: u64 = 8;
    pub const MODE_OVERRIDE: u64 = 9;
}

/// `Continuation`.
pub mod continuation {
    pub const RESPONSE: u64 = 1;
}

/// `CommonResponse`.
pub mod common_response {
    pub const HEADER_MUTATION: u64 = 2;
    pub const BODY_MUTATION: u64 = 3;
}

/// `HeaderMutation`.
pub mod header_mutation {
    pub const SET_HEADERS: u64 = 1;
    pub const REMOVE_HEADERS: u64 = 2;
}

/// `HeaderOption`.
pub mod header_option {
    pub const HEADER: u64 = 1;
    pub const APPEND_ACTION: u64 = 3;
}

/// `BodyMutation`.
pub mod body_mutation {
    pub const BODY: u64 = 1;
}

/// `ImmediateResponse`.
pub mod immediate_response {
    pub const STATUS: u64 = 1;
    pub const HEADERS: u64 = 2;
    pub const BODY: u64 = 3;
}

/// `ImmediateResponse.Status`.
pub mod http_status {
    pub const CODE: u64 = 1;
}

/// `ProcessingMode`.
pub mod processing_mode {
    pub const REQUEST_BODY_MODE: u64 = 3;
    pub const RESPONSE_BODY_MODE: u64 = 4;
    pub const REQUEST_TRAILER_MODE: u64 = 5;
    pub const RESPONSE_TRAILER_MODE: u64 = 6;
}

// Weir's own API, in `proto/weir/v1/weir.proto`.

/// `DecideBatch`.
pub mod decide_batch {
    pub const REQUESTS: u64 = 1;
}

/// `DecideRequest`.
pub mod decide_request {
    pub const DOMAIN: u64 = 1;
    pub const ATTRIBUTES: u64 = 2;
    pub const DESCRIPTORS: u64 = 3;
    pub const HITS: u64 = 4;
    pub const REQUEST_ID: u64 = 5;
    pub const DRY_RUN: u64 = 6;
    pub const EXPLAIN: u64 = 7;
    pub const INCLUDE_LIMITS: u64 = 8;
    pub const HTTP: u64 = 9;
}

/// `EntryList`.
pub mod entry_list {
    pub const ENTRIES: u64 = 1;
}

/// `HttpRequest`.
pub mod http_request {
    pub const METHOD: u64 = 1;
    pub const PATH: u64 = 2;
    pub const REMOTE_ADDRESS: u64 = 3;
    pub const HEADERS: u64 = 4;
    pub const BODY: u64 = 5;
}

/// `DecisionBatch`.
pub mod decision_batch {
    pub const DECISIONS: u64 = 1;
}

/// `Decision`.
pub mod decision {
    pub const ALLOWED: u64 = 1;
    pub const STATUS: u64 = 2;
    pub const COST: u64 = 3;
    pub const ROUTE: u64 = 4;
    pub const CODE: u64 = 5;
    pub const MESSAGE: u64 = 6;
    pub const LIMIT: u64 = 7;
    pub const RETRY_AFTER_SECONDS: u64 = 8;
    pub const HEADERS: u64 = 9;
    pub const BODY: u64 = 10;
    pub const RECEIPT: u64 = 11;
    pub const CONFIRMATION_TOKEN: u64 = 12;
    pub const LIMITS: u64 = 13;
    pub const SHADOW: u64 = 14;
    pub const RETRY: u64 = 15;
    pub const DEGRADED: u64 = 16;
    pub const EXPLANATION: u64 = 17;
}
