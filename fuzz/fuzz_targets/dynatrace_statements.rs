//! No text makes the parser panic, and whatever parses keeps its rules and its meaning when it is printed.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    _ = flowgrant::check_dynatrace_statements(text);
    flowgrant::check_dynatrace_conditions(text);
});
