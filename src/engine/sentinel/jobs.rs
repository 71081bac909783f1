//! A Sentinel's work on the side thread: name lookups and users' scripts.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::pin::{Pin, pin};
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver, Sender};
use std::task::Poll;
use std::{fs, future, io};

use tokio::process::{Child, Command};
use tokio::sync::oneshot;
use tracing::warn;

use crate::sentinel::{Exit, JobId};
use crate::sys::background;

/// What a script that cannot be started counts as. It is not tried again.
const NOT_STARTED: Exit = Exit { code: 2, signal: 0 };

pub enum News {
    Resolved(String, Vec<IpAddr>),
    Started(JobId, u32),
    Ended(JobId, Exit),
}

pub struct Jobs {
    outbox: Sender<News>,
    inbox: Receiver<News>,
    /// Dropping one kills its script.
    kill_switches: BTreeMap<JobId, oneshot::Sender<()>>,
}

impl Default for Jobs {
    fn default() -> Self {
        let (outbox, inbox) = mpsc::channel();
        Self { outbox, inbox, kill_switches: BTreeMap::new() }
    }
}

pub fn can_run(path: &[u8]) -> bool {
    let metadata = fs::metadata(OsStr::from_bytes(path));
    metadata.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

impl Jobs {
    pub fn take_news(&mut self) -> Vec<News> {
        let news: Vec<_> = self.inbox.try_iter().collect();
        for item in &news {
            if let News::Ended(job, _) = item {
                self.kill_switches.remove(job);
            }
        }
        news
    }

    pub fn resolve(&self, name: String) {
        self.start(News::Resolved(name.clone(), Vec::new()), async move {
            let found = tokio::net::lookup_host((name.clone(), 0)).await;
            let found =
                found.inspect_err(|error| warn!("Failed to resolve hostname '{name}': {error}"));
            News::Resolved(name, found.into_iter().flatten().map(|address| address.ip()).collect())
        });
    }

    pub fn run(&mut self, job: JobId, words: Vec<Vec<u8>>) {
        let (kill_switch, dropped) = oneshot::channel();
        let news = self.outbox.clone();
        self.kill_switches.insert(job, kill_switch);
        self.start(News::Ended(job, NOT_STARTED), async move {
            let started = |pid| drop(news.send(News::Started(job, pid)));
            let exit = run(&words, started, dropped).await.unwrap_or_else(|error| {
                warn!("Can't run the script {}: {error}", String::from_utf8_lossy(&words[0]));
                NOT_STARTED
            });
            News::Ended(job, exit)
        });
    }

    pub fn kill(&mut self, job: JobId) {
        self.kill_switches.remove(&job);
    }

    fn start(&self, on_failure: News, job: impl Future<Output = News> + Send + 'static) {
        let news = self.outbox.clone();
        match background::runtime() {
            Ok(runtime) => drop(runtime.spawn(async move { news.send(job.await) })),
            Err(error) => {
                warn!("Can't start the thread for lookups and scripts: {error}");
                let _ = news.send(on_failure);
            }
        }
    }
}

/// Runs the file itself, with no shell and no search of `PATH`.
async fn run(
    words: &[Vec<u8>],
    started: impl FnOnce(u32),
    dropped: oneshot::Receiver<()>,
) -> io::Result<Exit> {
    let mut words = words.iter().map(|word| OsStr::from_bytes(word));
    let path = Path::new(".").join(words.next().unwrap_or_default());
    let mut child = Command::new(path).args(words).stdin(Stdio::null()).spawn()?;
    started(child.id().unwrap_or_default());
    if outlasts(&mut child, dropped).await {
        child.start_kill()?;
    }
    let status = child.wait().await?;
    Ok(Exit { code: status.code().unwrap_or(0), signal: status.signal().unwrap_or(0) })
}

/// Waits until the child ends or its kill_switch is dropped, and tells whether it still runs.
async fn outlasts(child: &mut Child, mut dropped: oneshot::Receiver<()>) -> bool {
    let mut ended = pin!(child.wait());
    future::poll_fn(|cx| match ended.as_mut().poll(cx) {
        Poll::Ready(_) => Poll::Ready(false),
        Poll::Pending => Pin::new(&mut dropped).poll(cx).map(|_| true),
    })
    .await
}
