//! Servers whose system calls can be made to fail; `faults.c` names the faults.

use std::fs;
use std::path::PathBuf;
use std::process::{self, Command};
use std::sync::LazyLock;

use super::server::{LARDER, Server};

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let library = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("faults.so");
    let built = library.with_extension(process::id().to_string());
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/faults.c");
    let status =
        Command::new("cc").args(["-shared", "-fPIC", source, "-ldl", "-o"]).arg(&built).status();
    assert!(status.expect("a C compiler").success());
    fs::rename(built, &library).expect("a writable target folder");
    library
});

/// Like [`Server::start`]. A fault lasts while the server's folder has a file of its name.
#[track_caller]
pub fn start(flags: &str) -> Server {
    let mut server = Server::new(LARDER, flags);
    server.launcher = vec!["env".into(), format!("LD_PRELOAD={}", LIBRARY.display())];
    server.started()
}
