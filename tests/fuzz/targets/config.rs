//! Any configuration file is read or refused, and each value that it sets reads back the same.
#![no_main]

use larder::config::{self, Loader};
use larder_fuzz::mentions;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let mut loader = Loader::new("/nonexistent".as_ref());
    let Ok(text) = loader.read(file) else { return };
    // `include` would read this machine's files.
    if mentions(&text, "include") || loader.parse("input", &text).is_err() {
        return;
    }
    for directive in config::directives() {
        let shown = (directive.get)(&loader.config);
        if (directive.set)(&mut loader.config, &shown).is_ok() {
            assert_eq!((directive.get)(&loader.config), shown, "{}", directive.name);
        }
    }
});
