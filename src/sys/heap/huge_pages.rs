//! Whether huge pages are used: what the kernel can do, what the system allows, and what the
//! operator wants.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use crate::sys::resources;

const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";

static ARE_ASKED_FOR: AtomicBool = AtomicBool::new(false);
static HAS_OPTED_OUT: AtomicBool = AtomicBool::new(false);

/// Makes the heap ask for huge pages, if they keep a fork cheap and the system does not forbid
/// them.
pub fn detect() {
    ARE_ASKED_FOR.store(keep_forks_cheap() && system_allows() != Some(false), Relaxed);
}

pub fn are_asked_for() -> bool {
    ARE_ASKED_FOR.load(Relaxed)
}

/// Whether a write after a fork copies 4 KiB of a huge page, and not all of it: from Linux 5.8.
pub fn keep_forks_cheap() -> bool {
    let [_, release, _] = resources::system();
    cfg!(target_os = "linux") && is_from_5_8(&release)
}

fn is_from_5_8(release: &str) -> bool {
    let numbers = release.split(|letter: char| !letter.is_ascii_digit());
    let version: Vec<u32> = numbers.take(2).map(|part| part.parse().unwrap_or(0)).collect();
    version[..] >= [5, 8][..]
}

/// Whether small pages may be collapsed into huge ones on request. The kernel would do that even
/// under `never`, so the setting is checked here.
pub fn may_be_forced() -> bool {
    are_asked_for() && !HAS_OPTED_OUT.load(Relaxed) && system_allows() == Some(true)
}

/// `None` if the system does not tell.
fn system_allows() -> Option<bool> {
    let read = |name: &str| fs::read_to_string(format!("{SETTINGS}/{name}")).unwrap_or_default();
    allows(&read("enabled"), &read("hugepages-2048kB/enabled"))
}

/// Each setting lists its choices, with the one in force in brackets.
fn allows(general: &str, for_our_size: &str) -> Option<bool> {
    fn chosen(setting: &str) -> Option<&str> {
        Some(setting.split_once('[')?.1.split_once(']')?.0)
    }
    let choice = chosen(for_our_size).filter(|&choice| choice != "inherit").or(chosen(general))?;
    Some(choice != "never")
}

/// Without `is_allowed`, the kernel gives this process no more huge pages, whatever the heap asks
/// for. An opt-out that the process has inherited is never undone.
pub fn allow(is_allowed: bool) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        let control = |option: libc::c_int, value: libc::c_ulong| {
            const UNUSED: libc::c_ulong = 0;
            // SAFETY: both options only read or set a flag of the process.
            unsafe { libc::prctl(option, value, UNUSED, UNUSED, UNUSED) }
        };
        let has_opted_out = HAS_OPTED_OUT.load(Relaxed);
        let is_inherited = !has_opted_out && control(libc::PR_GET_THP_DISABLE, 0) == 1;
        if is_allowed != has_opted_out || is_inherited {
            return Ok(());
        }
        if control(libc::PR_SET_THP_DISABLE, (!is_allowed).into()) != 0 {
            return Err(io::Error::last_os_error());
        }
    }
    HAS_OPTED_OUT.store(!is_allowed, Relaxed);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_release_is_compared_by_its_numbers() {
        for release in ["5.8.0", "5.10.0-21-amd64", "6.1+", "10.0"] {
            assert!(is_from_5_8(release), "{release}");
        }
        for release in ["5.7.19", "4.18.0-553.el8", "3.10", ""] {
            assert!(!is_from_5_8(release), "{release}");
        }
    }

    #[test]
    fn the_setting_for_our_size_overrides_the_general_one() {
        assert_eq!(allows("always [madvise] never\n", ""), Some(true));
        assert_eq!(allows("always madvise [never]\n", "always [inherit] never\n"), Some(false));
        assert_eq!(allows("[always] madvise never\n", "always inherit [never]\n"), Some(false));
        assert_eq!(allows("always madvise [never]\n", "[always] inherit never\n"), Some(true));
        assert_eq!(allows("", ""), None);
    }
}
