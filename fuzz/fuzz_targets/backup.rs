#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    remix_fuzz::backup::run(input);
});
