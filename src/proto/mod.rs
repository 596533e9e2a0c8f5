//! The generated protobuf types, and their JSON form.

mod json;

use bytes::{Buf, BufMut, Bytes};
use prost::encoding::{DecodeContext, WireType, skip_field};
use prost::{DecodeError, Message};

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

pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// A message that stays in its wire form.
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

pub(crate) fn timestamp(time: i64) -> prost_types::Timestamp {
    prost_types::Timestamp {
        seconds: time.div_euclid(1000),
        nanos: (time.rem_euclid(1000) * 1_000_000) as i32,
    }
}

/// Past the year 9999 or before the year 1, it is the nearest time within them.
pub(crate) fn millis(time: prost_types::Timestamp) -> i64 {
    time.seconds.clamp(-62_135_596_800, 253_402_214_400) * 1000 + i64::from(time.nanos) / 1_000_000
}
