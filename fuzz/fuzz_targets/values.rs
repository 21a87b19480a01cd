#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    remix_fuzz::values::run(input);
});
