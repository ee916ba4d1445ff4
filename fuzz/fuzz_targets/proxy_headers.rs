//! No PROXY header panics its parser, or is taken to be longer than what has been read.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok((_, length)) = hookvet::internals::parse_proxy_header(input) {
        assert!(length <= input.len());
    }
});
