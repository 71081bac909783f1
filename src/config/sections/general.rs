//! The process itself.

use crate::config::directive::section;
use crate::config::syntax::{Checked, INT_MAX, Int, OneOf, Syntax, Text, YesNo, choice, words};
use crate::config::title;

const TEMPLATE: Checked =
    Checked(title::is_template, "template format is invalid or contains unknown variables");

section! {
    general: General;

    /// Detach from the terminal and run in the background.
    "daemonize" => daemonize: bool = "no", YesNo, fixed();
    /// Tell a service manager when the server is ready.
    "supervised" => supervised: Supervisor = "no", OneOf, fixed();
    /// File that holds the process id while the server runs.
    "pidfile" => pidfile: String = "", Text, fixed();
    /// Working directory, where data files are kept.
    "dir" => dir: String = ".", Text, protected(), steady();
    /// Number of databases that SELECT can choose from.
    "databases" => databases: usize = "16", Int(1, INT_MAX), fixed();
    /// Times per second that background work runs, from 1 to 500.
    "hz" => hz: u32 = "10", Hertz;
    /// Least important kind of message that is logged.
    "loglevel" => loglevel: LogLevel = "notice", OneOf;
    /// Form of the log's lines: legacy is Redis's, logfmt has named fields, json is one object to a line.
    "log-format" => log_format: LogFormat = "legacy", OneOf;
    /// Form of their time: legacy is Redis's; or iso8601, or milliseconds since 1970.
    "log-timestamp-format" => log_timestamp_format: LogTimeFormat = "legacy", OneOf;
    /// File to log to; empty means standard output.
    "logfile" => logfile: String = "", Text, fixed();
    /// Also send the log to syslog.
    "syslog-enabled" => syslog_enabled: bool = "no", YesNo, fixed();
    /// Name to log under in syslog.
    "syslog-ident" => syslog_ident: String = "redis", Text, fixed();
    /// Facility to log under in syslog.
    "syslog-facility" => syslog_facility: Facility = "local0", OneOf, fixed();
    /// Keep keys and values out of the log.
    "hide-user-data-from-log" => hide_user_data_from_log: bool = "no", YesNo;
    /// How SIGINT shuts down: default, or any of save, nosave, now and force.
    "shutdown-on-sigint" => shutdown_on_sigint: ShutdownOptions = "default", ShutdownWords, words();
    /// How SIGTERM shuts down: default, or any of save, nosave, now and force.
    "shutdown-on-sigterm" => shutdown_on_sigterm: ShutdownOptions = "default", ShutdownWords, words();
    /// Seconds that a shutdown waits for replicas to catch up.
    "shutdown-timeout" => shutdown_timeout: u32 = "10", Int(0, INT_MAX);
    /// Raise hz with the number of clients.
    "dynamic-hz" => dynamic_hz: bool = "yes", YesNo, inert("work per client is spread over time already");
    /// Locale by which SORT ALPHA and Lua compare strings.
    "locale-collate" => locale_collate: String = "", Text, inert("strings are always compared by their bytes");
    /// Print a logo at start-up.
    "always-show-logo" => always_show_logo: bool = "no", YesNo, fixed(), inert("there is no logo");
    /// Show a title in ps rather than the command line. Passwords leave it either way.
    "set-proc-title" => set_proc_title: bool = "yes", YesNo, fixed();
    /// That title, from {title}, {listen-addr}, {server-mode}, {config-file}, {port}, {tls-port} and {unixsocket}.
    "proc-title-template" => proc_title_template: String = "{title} {listen-addr} {server-mode}", TEMPLATE;
    /// Log a report on a crash.
    "crash-log-enabled" => crash_log_enabled: bool = "yes", YesNo, inert("a crash is always reported");
    /// Test the memory after a crash.
    "crash-memcheck-enabled" => crash_memcheck_enabled: bool = "yes", YesNo, inert("there is no memory test");
    /// Start-up checks to skip.
    "ignore-warnings" => ignore_warnings: String = "", Text, inert("no start-up check stops the server");
    /// Processors for the main thread and the I/O threads, such as 0,2-8:2.
    "server-cpulist" => server_cpulist: String = "", Text, alias("server_cpulist"), fixed();
    /// Processors for background threads.
    "bio-cpulist" => bio_cpulist: String = "", Text, alias("bio_cpulist"), fixed();
    /// Processors for the child that rewrites the AOF.
    "aof-rewrite-cpulist" => aof_rewrite_cpulist: String = "", Text, alias("aof_rewrite_cpulist"), fixed();
    /// Processors for the child that saves.
    "bgsave-cpulist" => bgsave_cpulist: String = "", Text, alias("bgsave_cpulist"), fixed();
}

choice!(Supervisor { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" });

choice!(LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" });

choice!(Facility {
    User = "user", Local0 = "local0", Local1 = "local1", Local2 = "local2", Local3 = "local3",
    Local4 = "local4", Local5 = "local5", Local6 = "local6", Local7 = "local7", Daemon = "daemon",
});

impl Facility {
    /// The number in RFC 3164.
    pub fn code(self) -> u8 {
        match self {
            Self::User => 1,
            Self::Daemon => 3,
            local => 16 + local as u8 - Self::Local0 as u8,
        }
    }
}

choice!(LogFormat { Legacy = "legacy", Logfmt = "logfmt", Json = "json" });

choice!(LogTimeFormat { Legacy = "legacy", Iso8601 = "iso8601", Milliseconds = "milliseconds" });

/// A rate outside the range is taken as the nearest inside it.
struct Hertz;

impl Syntax<u32> for Hertz {
    fn set(&self, value: &mut u32, text: &[u8]) -> Result<(), String> {
        Int(0, INT_MAX).set(value, text).map(|()| *value = (*value).clamp(1, 500))
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        value.to_string().into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShutdownOptions {
    /// Whether to save; by default, only if save points are set.
    pub save: Option<bool>,
    /// Do not wait for replicas.
    pub now: bool,
    /// Exit even if saving fails.
    pub force: bool,
}

impl ShutdownOptions {
    /// Adds an option of SHUTDOWN, unless it is unknown or contradicts an earlier one.
    pub fn with(self, word: &[u8]) -> Option<Self> {
        match word.to_ascii_lowercase().as_slice() {
            b"save" if self.save != Some(false) => Some(Self { save: Some(true), ..self }),
            b"nosave" if self.save != Some(true) => Some(Self { save: Some(false), ..self }),
            b"now" => Some(Self { now: true, ..self }),
            b"force" => Some(Self { force: true, ..self }),
            _ => None,
        }
    }
}

struct ShutdownWords;

impl Syntax<ShutdownOptions> for ShutdownWords {
    fn set(&self, value: &mut ShutdownOptions, text: &[u8]) -> Result<(), String> {
        let mut words =
            words(text).into_iter().filter(|word| !word.eq_ignore_ascii_case(b"default"));
        *value = words
            .try_fold(ShutdownOptions::default(), ShutdownOptions::with)
            .filter(|_| !text.is_empty())
            .ok_or("argument(s) must be one of the following: default, save, nosave, now, force")?;
        Ok(())
    }

    fn show(&self, value: &ShutdownOptions) -> Vec<u8> {
        let save = value.save.map(|save| if save { "save" } else { "nosave" });
        let words: Vec<_> = [save, value.now.then_some("now"), value.force.then_some("force")]
            .into_iter()
            .flatten()
            .collect();
        if words.is_empty() { "default".into() } else { words.join(" ").into() }
    }
}
