//! The queue of notification and client-reconfig scripts: how many run, for how long, how often.

use std::collections::VecDeque;

use super::context::{Action, Level, Shared};
use crate::resp::Reply;
use crate::sys::clock::Millis;

const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_TRIES: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobId(u64);

/// How a script ended; the part that does not apply is zero.
#[derive(Clone, Copy)]
pub struct Exit {
    pub code: i32,
    pub signal: i32,
}

struct Job {
    id: JobId,
    words: Vec<Vec<u8>>,
    tries: u32,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Due(Millis),
    Running { since: Millis, pid: u32, is_killed: bool },
}

#[derive(Default)]
pub struct Queue {
    jobs: VecDeque<Job>,
    scheduled: u64,
}

impl Job {
    fn is_running(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }

    fn event(&self, kind: &'static str, detail: String) -> Action {
        Action::Event(Level::Warning, kind, [&self.words[0], &b" "[..], detail.as_bytes()].concat())
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn running(&self) -> usize {
        self.jobs.iter().filter(|job| job.is_running()).count()
    }

    pub fn describe(&self, out: &mut Reply<'_>, now: Millis) {
        out.array(self.jobs.len());
        for job in &self.jobs {
            let (flags, pid, field, time) = match job.state {
                State::Due(at) => ("scheduled", 0, "run-delay", (at - now).max(0)),
                State::Running { since, pid, .. } => ("running", pid, "run-time", now - since),
            };
            out.map(5);
            out.field("argv").bulks(&job.words);
            out.field("flags").bulk(flags);
            out.field("pid").bulk(pid.to_string());
            out.field(field).bulk(time.to_string());
            out.field("retry-num").bulk(job.tries.to_string());
        }
    }
}

impl Shared {
    /// Queues a run of the script at `path`, if there is one. A full queue drops its oldest.
    pub fn schedule(&mut self, path: &[u8], args: &[&[u8]]) {
        let Queue { jobs, scheduled } = &mut self.scripts;
        if path.is_empty() {
            return;
        }
        if jobs.len() == MAX_QUEUED
            && let Some(oldest) = jobs.iter().position(|job| !job.is_running())
        {
            jobs.remove(oldest);
        }
        *scheduled += 1;
        let words = [path].iter().chain(args).map(|word| word.to_vec()).collect();
        jobs.push_back(Job { id: JobId(*scheduled), words, tries: 0, state: State::Due(self.now) });
    }

    pub fn scripts_cron(&mut self) {
        let mut running = self.scripts.running();
        for job in &mut self.scripts.jobs {
            match job.state {
                State::Due(at) if at <= self.now && running < MAX_RUNNING => {
                    job.state = State::Running { since: self.now, pid: 0, is_killed: false };
                    job.tries += 1;
                    running += 1;
                    self.actions.push(Action::Run(job.id, job.words.clone()));
                }
                State::Running { since, pid, is_killed: false }
                    if self.now - since > self.timing.script_runtime =>
                {
                    job.state = State::Running { since, pid, is_killed: true };
                    let event = job.event("-script-timeout", pid.to_string());
                    self.actions.extend([event, Action::Kill(job.id)]);
                }
                _ => {}
            }
        }
    }

    pub fn script_started(&mut self, id: JobId, child: u32) {
        let job = self.scripts.jobs.iter_mut().find(|job| job.id == id);
        if let Some(Job { state: State::Running { pid, .. }, .. }) = job {
            *pid = child;
            self.publish(Level::Debug, "+script-child", child.to_string().into());
        }
    }

    /// A script that exits with 1 or is killed runs again, each time after twice the delay.
    pub fn script_ended(&mut self, id: JobId, Exit { code, signal }: Exit) {
        let jobs = &mut self.scripts.jobs;
        let Some(index) = jobs.iter().position(|job| job.id == id) else { return };
        let job = &mut jobs[index];
        let State::Running { pid, .. } = job.state else { return };
        let text = format!("{pid} {code} {signal}");
        self.actions.push(Action::Event(Level::Debug, "-script-child", text.into()));
        if (signal != 0 || code == 1) && job.tries < MAX_TRIES {
            let delay = self.timing.script_retry_delay.saturating_mul(1 << (job.tries - 1));
            job.state = State::Due(self.now.saturating_add(delay));
            return;
        }
        if signal != 0 || code != 0 {
            self.actions.push(job.event("-script-error", format!("{signal} {code}")));
        }
        jobs.remove(index);
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::collections::Rng;

    fn shared() -> Shared {
        Shared::new(Default::default(), Rng::seed_from_u64(0), 0)
    }

    #[test]
    fn a_failing_script_backs_off_and_is_given_up() {
        let mut cx = shared();
        let mut starts = Vec::new();
        cx.timing.script_retry_delay = 1;
        cx.schedule(b"notify", &[]);
        for now in 0..2000 {
            cx.now = now;
            cx.scripts_cron();
            if let Some(&Action::Run(job, _)) = cx.actions.last() {
                starts.push(now);
                cx.script_ended(job, Exit { code: 1, signal: 0 });
            }
        }
        assert_eq!(starts, [0, 1, 3, 7, 15, 31, 63, 127, 255, 511]);
        assert!(
            matches!(cx.actions.last(), Some(Action::Event(_, "-script-error", text)) if text == b"notify 0 1")
        );
    }

    #[test]
    fn the_queue_and_the_running_scripts_are_bounded() {
        let mut cx = shared();
        for _ in 0..1000 {
            cx.schedule(b"notify", &[]);
            cx.scripts_cron();
        }
        assert_eq!((cx.scripts.len(), cx.scripts.running()), (MAX_QUEUED, MAX_RUNNING));
    }
}
