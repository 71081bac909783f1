//! From the command line to a running server.

use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use tracing::warn;

use crate::config::{self, Config};
use crate::engine::Engine;
use crate::net::Reactor;
use crate::sys;
use crate::text::words;

pub fn run() -> ExitCode {
    sys::log::install();
    match load().and_then(serve) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            warn!("{cause}");
            ExitCode::FAILURE
        }
    }
}

fn load() -> Result<Config, String> {
    let mut lines: Vec<Vec<Vec<u8>>> = Vec::new();
    for word in std::env::args_os().skip(1).map(OsStringExt::into_vec) {
        if let Some(name) = word.strip_prefix(b"--") {
            lines.push(vec![name.to_vec()]);
        } else if let Some(line) = lines.last_mut() {
            line.push(word);
        } else {
            let text = std::fs::read(String::from_utf8_lossy(&word).as_ref())
                .map_err(|error| error.to_string())?;
            let all = text.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
            lines.extend(
                all.filter_map(|line| words::split(line).ok()).filter(|line| !line.is_empty()),
            );
        }
    }
    let mut config = Config::default();
    for line in lines {
        let directive =
            config::find(&line[0]).ok_or(format!("Bad directive {}", line[0].escape_ascii()))?;
        (directive.set)(&mut config, &line[1..].join(&b' '))?;
    }
    std::env::set_current_dir(&config.general.dir).map_err(|error| error.to_string())?;
    Ok(config)
}

fn serve(config: Config) -> Result<(), String> {
    warn!("Larder {}, PID: {}, starting", env!("CARGO_PKG_VERSION"), std::process::id());
    let mut reactor = Reactor::new(&config)?;
    let mut engine = Engine::new(config);
    engine.start(&mut reactor)?;
    reactor.run(&mut engine);
    warn!("Larder is now ready to exit, bye bye...");
    Ok(())
}
