//! An edit of a workflow's list is refused, or changes that list and nothing else.

#![no_main]

libfuzzer_sys::fuzz_target!(|yaml: &str| {
    flowgrant::check_keep_workflow(yaml);
});
