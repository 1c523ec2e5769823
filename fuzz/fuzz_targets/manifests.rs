//! No file makes `validate` panic, whatever its encoding, its YAML or its specs.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    flowgrant::check_manifests(file);
});
