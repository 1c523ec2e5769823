//! No reply to a batch makes its decoder panic.

#![no_main]

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    flowgrant::check_dataverse_batch_reply(body);
});
