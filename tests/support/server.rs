//! Server processes on loopback, each with a port and a folder of its own.

use std::env;
use std::fmt::Display;
use std::fs::{self, File};
use std::net::{TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};

use tempfile::TempDir;

use super::client::Client;
use super::wait_until;

pub const LARDER: &str = env!("CARGO_BIN_EXE_larder");

/// A TCP port that no other test gets while this lives; the one 10000 above it is free too.
pub struct Port {
    pub number: u16,
    /// Holding the same number in UDP reserves it across processes.
    _claim: UdpSocket,
}

impl Port {
    pub fn claim() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        // Both ports stay below the range that the kernel hands to outgoing connections.
        let candidate = |_| {
            11_000
                + (std::process::id().wrapping_mul(97) + NEXT.fetch_add(1, Ordering::Relaxed))
                    % 10_000
        };
        let claim = |number: u16| {
            let _claim = UdpSocket::bind(("127.0.0.1", number)).ok()?;
            let is_free = [number, number + 10_000]
                .iter()
                .all(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok());
            is_free.then_some(Self { number, _claim })
        };
        (0..10_000).map(candidate).find_map(|number| claim(number as u16)).expect("a free port")
    }
}

fn split(flags: &str) -> Vec<String> {
    let words = larder::text::words::split(flags.as_bytes()).expect("balanced quotes");
    words.into_iter().map(|word| String::from_utf8(word).expect("UTF-8")).collect()
}

/// Sends a signal by name, such as `TERM`, and tells whether the process was there to get it.
pub fn signal(pid: impl Display, name: &str) -> bool {
    let kill = Command::new("sh").args(["-c", &format!("kill -s {name} {pid}")]).output();
    kill.expect("a shell").status.success()
}

/// Killed when dropped. If its test fails, its log is printed.
pub struct Server {
    pub binary: PathBuf,
    pub arguments: Vec<String>,
    pub host: String,
    /// A command that runs the binary in its own place, such as `nsenter`.
    pub launcher: Vec<String>,
    port: Port,
    folder: TempDir,
    process: Option<Child>,
}

impl Server {
    /// A Larder that is ready, with `flags` as on a command line.
    #[track_caller]
    pub fn start(flags: &str) -> Self {
        Self::new(LARDER, flags).started()
    }

    /// A server that is yet to start, so that files can be put in its folder. A Larder also gets
    /// the flags in the variable `LARDER_FLAGS`.
    pub fn new(binary: impl Into<PathBuf>, flags: &str) -> Self {
        let port = Port::claim();
        let binary = binary.into();
        let common = env::var("LARDER_FLAGS").ok().filter(|_| binary == Path::new(LARDER));
        let common = common.unwrap_or_default();
        let line = format!(
            "--port {} --bind 127.0.0.1 --save '' --enable-debug-command local {common} {flags}",
            port.number
        );
        Self {
            binary,
            arguments: split(&line),
            host: "127.0.0.1".into(),
            launcher: Vec::new(),
            port,
            folder: TempDir::new().expect("a folder"),
            process: None,
        }
    }

    /// From its next start on, it has these flags too.
    pub fn add_flags(&mut self, flags: &str) {
        self.arguments.extend(split(flags));
    }

    /// From its next start on, it has a config file of this name and text.
    pub fn add_config_file(&mut self, name: &str, text: &str) {
        fs::write(self.path(name), text).expect("a writable folder");
        self.arguments.insert(0, name.into());
    }

    #[track_caller]
    pub fn started(mut self) -> Self {
        self.restart();
        self
    }

    /// Kills it if it runs, starts it, and waits until it has loaded its data.
    #[track_caller]
    pub fn restart(&mut self) {
        assert!(self.try_restart(), "the server exited");
    }

    /// Like [`Self::restart`], but tells whether it started.
    #[track_caller]
    pub fn try_restart(&mut self) -> bool {
        self.spawn();
        wait_until("the server is ready", || {
            let reply =
                Client::connect(self.address()).and_then(|mut client| client.try_call("PING"));
            reply.is_ok_and(|reply| !reply.to_string().starts_with("-LOADING"))
                || !self.is_running()
        });
        self.is_running()
    }

    /// Starts a server that must refuse to, and returns the last line of its log.
    #[track_caller]
    pub fn refusal(&mut self) -> String {
        self.spawn();
        assert_eq!(self.wait_for_exit().code(), Some(1));
        self.log().lines().last().expect("a cause").into()
    }

    /// Kills it if it runs, and starts it without waiting.
    pub fn spawn(&mut self) {
        self.kill();
        let log =
            File::options().create(true).append(true).open(self.path("output.log")).expect("a log");
        let mut words = self.launcher.iter().map(Path::new).chain([&*self.binary]);
        let mut command = Command::new(words.next().expect("a program"));
        command.args(words).args(&self.arguments).current_dir(self.folder()).stdin(Stdio::null());
        command.stdout(log.try_clone().expect("a log")).stderr(log);
        self.process = Some(command.spawn().expect("the server starts"));
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    #[track_caller]
    pub fn signal(&self, name: &str) {
        assert!(signal(self.pid(), name), "the server is gone");
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| matches!(process.try_wait(), Ok(None)))
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || !self.is_running());
        self.process.take().expect("it was started").wait().expect("a status")
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("it was started").id()
    }

    pub fn port(&self) -> u16 {
        self.port.number
    }

    pub fn address(&self) -> (&str, u16) {
        (&self.host, self.port())
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.address()).expect("the server accepts")
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("output.log")).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, phrase: &str) {
        wait_until(&format!("the log says {phrase:?}"), || self.log().contains(phrase));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!(
                "--- log of {} on port {}\n{}",
                self.binary.display(),
                self.port(),
                self.log()
            );
        }
    }
}
