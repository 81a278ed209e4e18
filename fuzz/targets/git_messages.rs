#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| plugmirror::properties::git_messages(input));
