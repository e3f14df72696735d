#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| capy_fuzz::import("lines", text));
