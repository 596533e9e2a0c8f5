//! The generated protobuf types, and their JSON form.

mod json;

use bytes::{Buf, BufMut, Bytes};
use prost::encoding::{DecodeContext, WireType, skip_field};
use prost::{DecodeError, Message};

use crate::limit::{Millis, SECOND};

#[allow(clippy::all, clippy::unwrap_used, dead_code)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/protos.rs"));
}

/// The server of `weir.v1.Weir`, which takes and gives the messages of a decision as [`Encoded`].
#[allow(clippy::all, clippy::unwrap_used, dead_code)]
pub(crate) mod served {
    include!(concat!(env!("OUT_DIR"), "/served/weir.v1.rs"));
}

pub use generated::envoy;
pub(crate) use generated::envoy::service::ext_proc::v3 as ext_proc;
pub use generated::weir::v1;
pub(crate) use json::{from_json, to_json, to_struct, v1_json};

/// The encoded `FileDescriptorSet` of the protos, for working with messages by name.
pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

const NANOS_PER_MILLI: i64 = 1_000_000;
/// The Unix seconds at which 0001-01-01 starts.
const EARLIEST_SECOND: i64 = -62_135_596_800;
/// The Unix seconds at which 9999-12-31 starts.
const LATEST_SECOND: i64 = 253_402_214_400;

/// A message that stays in its wire form, so that Weir's own code can read or write its bytes.
#[derive(Debug, Default)]
pub struct Encoded(pub Bytes);

impl Message for Encoded {
    fn encode_raw(&self, out: &mut impl BufMut) {
        out.put_slice(&self.0);
    }

    fn merge(&mut self, mut message: impl Buf) -> Result<(), DecodeError> {
        self.0 = message.copy_to_bytes(message.remaining());
        Ok(())
    }

    /// Only a message inside another is read field by field, and this one never is.
    fn merge_field(
        &mut self,
        tag: u32,
        kind: WireType,
        message: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        skip_field(kind, tag, message, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}

/// Converts Unix milliseconds to a protobuf timestamp.
pub(crate) fn timestamp(time: Millis) -> prost_types::Timestamp {
    // Protobuf's nanoseconds are never below zero, even before 1970.
    prost_types::Timestamp {
        seconds: time.div_euclid(SECOND),
        nanos: (time.rem_euclid(SECOND) * NANOS_PER_MILLI) as i32,
    }
}

/// Converts a protobuf timestamp to Unix milliseconds. A time before the year 1 or after 9999
/// becomes the nearest within them.
pub(crate) fn millis(time: prost_types::Timestamp) -> Millis {
    let seconds = time.seconds.clamp(EARLIEST_SECOND, LATEST_SECOND);
    seconds * SECOND + i64::from(time.nanos) / NANOS_PER_MILLI
}
