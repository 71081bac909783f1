//! A thread for the calls that may wait for the disk.

use std::sync::mpsc::{self, SendError, Sender};

use crate::sys::affinity::{self, Work};

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs in order. Its thread starts with the first job, and ends after the last.
#[derive(Default)]
pub struct Worker {
    jobs: Option<Sender<Job>>,
}

impl Worker {
    /// Runs `job` on the other thread; or here, if no thread can be started.
    pub fn run(&mut self, job: impl FnOnce() + Send + 'static) {
        if self.jobs.is_none() {
            let (sender, jobs) = mpsc::channel::<Job>();
            let work = move || jobs.into_iter().for_each(|job| job());
            self.jobs = affinity::spawn("aof", Work::Background, work).ok().map(|_| sender);
        }
        match &self.jobs {
            Some(jobs) => jobs.send(Box::new(job)).unwrap_or_else(|SendError(job)| job()),
            None => job(),
        }
    }
}
