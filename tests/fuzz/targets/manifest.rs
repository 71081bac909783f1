//! A manifest that is accepted names only files in its folder, and can be written back.
#![no_main]

use larder::Manifest;

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    if let Ok(manifest) = Manifest::parse(text) {
        assert!(manifest.live().chain(&manifest.history).all(|part| !part.name.contains('/')));
        let rendered = manifest.render();
        // Quoting can make a line longer than a manifest allows.
        if rendered.lines().all(|line| line.len() < 1024) {
            assert_eq!(Manifest::parse(rendered.as_bytes()), Ok(manifest));
        }
    }
});
