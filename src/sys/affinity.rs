//! Keeps threads and children on the processors that the `*-cpulist` directives name.
#![allow(unsafe_code)]

use std::io;
use std::sync::OnceLock;
use std::thread::{self, JoinHandle};

/// The most processors that a set can hold.
const MAX_CPUS: usize = 1024;

#[derive(Clone, Copy)]
pub enum Work {
    /// The command thread and the I/O threads.
    Serving,
    Background,
    AofRewrite,
    Snapshot,
}

/// The processors for each kind of [`Work`], if any kind has a list.
static CPUS: OnceLock<[Vec<usize>; 4]> = OnceLock::new();

/// Takes a list for each kind of [`Work`], in order, and pins the calling thread as serving. Work
/// without a usable list keeps the processors that the process started with. Returns the index and
/// the fault of each list that cannot be used.
pub fn configure(lists: [&str; 4]) -> Vec<(usize, io::Error)> {
    let mut faults = Vec::new();
    if lists.iter().all(|list| list.is_empty()) {
        return faults;
    }
    let original = current();
    let usable = |list: &str| {
        let cpus = parse(list).ok_or(io::Error::other("it is not a list such as 0,2-8:2"))?;
        restrict_to(&cpus).map(|()| cpus)
    };
    let chosen = std::array::from_fn(|index| match lists[index] {
        "" => original.clone(),
        list => usable(list).unwrap_or_else(|fault| {
            faults.push((index, fault));
            original.clone()
        }),
    });
    CPUS.get_or_init(|| chosen);
    pin(Work::Serving);
    faults
}

/// Moves the calling thread to the processors for `work`.
pub fn pin(work: Work) {
    if let Some(cpus) = CPUS.get() {
        // They were usable at the start. If they have gone since, any other will do.
        let _ = restrict_to(&cpus[work as usize]);
    }
}

/// Starts a thread on the processors for `work`.
pub fn spawn(
    name: &str,
    work: Work,
    run: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(move || {
        pin(work);
        run();
    })
}

/// Reads numbers and ranges between commas. A range may have a step, as in `0-7:2`.
fn parse(list: &str) -> Option<Vec<usize>> {
    let number = |text: &str| text.parse().ok().filter(|&number| number < MAX_CPUS);
    let mut cpus = Vec::new();
    for item in list.split(',') {
        let (range, step) = item.split_once(':').unwrap_or((item, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let range = Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())?;
        cpus.extend(range.step_by(number(step).filter(|&step| step > 0)?));
    }
    Some(cpus)
}

#[cfg(target_os = "linux")]
fn current() -> Vec<usize> {
    // SAFETY: a set is plain bits, of the size that the call is told, and holds `MAX_CPUS`.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut set);
        (0..MAX_CPUS).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect()
    }
}

#[cfg(target_os = "linux")]
fn restrict_to(cpus: &[usize]) -> io::Result<()> {
    // SAFETY: as in `current`.
    let status = unsafe {
        let mut set = std::mem::zeroed();
        cpus.iter().for_each(|&cpu| libc::CPU_SET(cpu, &mut set));
        libc::sched_setaffinity(0, size_of::<libc::cpu_set_t>(), &set)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::other("none of its processors is available")) }
}

#[cfg(not(target_os = "linux"))]
fn current() -> Vec<usize> {
    Vec::new()
}

#[cfg(not(target_os = "linux"))]
fn restrict_to(_: &[usize]) -> io::Result<()> {
    Err(io::Error::other("threads are pinned only on Linux"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_numbers_ranges_and_steps() {
        assert_eq!(parse("9,0-7:2,10-11"), Some(vec![9, 0, 2, 4, 6, 10, 11]));
        for list in ["1,", "a", "3-1", "0-7:0", "-1", "0-99999999999", "1024"] {
            assert_eq!(parse(list), None, "{list}");
        }
    }
}
