//! No encoded query and no list of permissions makes its parser panic, or changes its meaning when it is written.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    flowgrant::check_servicenow_columns(text);
});
