#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| weir::internal::fuzz_response(data));
