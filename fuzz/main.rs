//! One fuzzer for all targets. `FUZZ_TARGET` names the one to run.

#![no_main]

use std::sync::LazyLock;

use doorward::internals::fuzz::{Target, target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    target(&name).expect("FUZZ_TARGET is the name of a folder in fuzz/seeds")
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
