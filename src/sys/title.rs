//! The process's title: what `ps` shows as its command line.
//!
//! The system shows the memory in which it passed the arguments, and on into the environment that
//! follows them. [`claim`] points the arguments and those variables at copies, so that the program
//! still sees them as they were, and the memory is free to hold a title.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{CStr, c_char};
use std::{env, io, slice};

/// Variables are moved until a title of this many bytes fits.
const WANTED: usize = 1024;

thread_local! {
    /// A forked child has the area of the thread that forked it.
    static AREA: RefCell<Option<Area<'static>>> = const { RefCell::new(None) };
}

struct Area<'a> {
    /// Never empty.
    bytes: &'a mut [u8],
    /// How many of them held arguments.
    arguments: usize,
}

/// A list of C strings that ends with a null pointer.
type Strings = *mut *mut c_char;

/// Lets the calling thread [`set`] the title. It is refused in a process that has other threads,
/// since they could be reading the arguments or the environment.
pub fn claim() -> io::Result<()> {
    if AREA.with_borrow(Option::is_some) {
        return Ok(());
    }
    let (argv, variables) = startup_lists()?;
    // SAFETY: these are the process's own lists, and no other thread can use them. Moving a
    // variable is what `setenv` may do, and `env::args` reads `argv` anew at each call.
    let area = unsafe {
        if !holds_arguments(argv) {
            return Err(io::Error::other("the arguments are not where the system put them"));
        }
        let start = *argv;
        let arguments = move_out(argv, start, usize::MAX);
        let spare = move_out(variables, start.add(arguments), WANTED.saturating_sub(arguments));
        Area { bytes: slice::from_raw_parts_mut(start.cast(), arguments + spare), arguments }
    };
    AREA.set(Some(area));
    Ok(())
}

/// Replaces the whole command line by as much of `title` as fits, if [`claim`] has succeeded.
pub fn set(title: &[u8]) {
    AREA.with_borrow_mut(|area| {
        if let Some(area) = area {
            area.show(title);
        }
    });
}

impl Area<'_> {
    fn show(&mut self, title: &[u8]) {
        let len = title.len().min(self.bytes.len() - 1);
        self.bytes[..self.arguments].fill(0);
        self.bytes[..len].copy_from_slice(&title[..len]);
        self.bytes[len] = 0;
        // Linux stops at the first NUL only if the arguments' last byte is not one.
        if cfg!(target_os = "linux") && len + 1 < self.arguments {
            self.bytes[self.arguments - 1] = b' ';
        }
    }
}

/// Whether `argv` holds the arguments that the program sees, and at least one.
///
/// # Safety
/// The list must be valid, and not change meanwhile.
unsafe fn holds_arguments(argv: Strings) -> bool {
    let mut arguments = env::args_os().enumerate();
    arguments.len() > 0
        && arguments.all(|(index, argument)| {
            // SAFETY: no entry before this one was the list's end.
            unsafe {
                let entry = *argv.add(index);
                !entry.is_null() && CStr::from_ptr(entry).to_bytes() == argument.as_encoded_bytes()
            }
        })
}

/// Points the entries of `list` at copies for as long as they lie end to end from `start`, until
/// `wanted` bytes are free. Returns how many are.
///
/// # Safety
/// The list must be null or valid, and no other thread may use it.
unsafe fn move_out(mut list: Strings, start: *mut c_char, wanted: usize) -> usize {
    let mut freed = 0;
    // SAFETY: the walk stops at the list's end, as a null pointer lies nowhere after `start`.
    unsafe {
        while freed < wanted && !list.is_null() && *list == start.add(freed) {
            let copy = CStr::from_ptr(*list).to_owned();
            freed += copy.as_bytes_with_nul().len();
            *list = copy.into_raw();
            list = list.add(1);
        }
    }
    freed
}

/// The lists of arguments and of variables, if this is the only thread.
#[cfg(target_os = "linux")]
fn startup_lists() -> io::Result<(Strings, Strings)> {
    unsafe extern "C" {
        static mut environ: Strings;
    }
    const THREADS: usize = 20;
    const STACK_START: usize = 28;
    let status = std::fs::read("/proc/self/stat")?;
    let status = String::from_utf8_lossy(&status);
    // The second field is a name in brackets, which may hold anything.
    let from_third = status.rsplit(") ").next().unwrap_or_default();
    let field = |number: usize| from_third.split(' ').nth(number - 3)?.parse::<usize>().ok();
    if field(THREADS) != Some(1) {
        return Err(io::Error::other("the program has started other threads"));
    }
    let stack = field(STACK_START).filter(|&address| address != 0);
    let stack = stack.ok_or(io::ErrorKind::Unsupported)?;
    // The stack starts with the number of arguments, and their list follows.
    let argv = std::ptr::with_exposed_provenance_mut(stack + size_of::<usize>());
    // SAFETY: no other thread can be changing the variable.
    Ok((argv, unsafe { environ }))
}

#[cfg(target_os = "macos")]
fn startup_lists() -> io::Result<(Strings, Strings)> {
    unsafe extern "C" {
        fn pthread_is_threaded_np() -> libc::c_int;
    }
    // SAFETY: the calls have no precondition, and no other thread can be changing the lists.
    unsafe {
        if pthread_is_threaded_np() != 0 {
            return Err(io::Error::other("the program has started other threads"));
        }
        Ok((*libc::_NSGetArgv(), *libc::_NSGetEnviron()))
    }
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
fn startup_lists() -> io::Result<(Strings, Strings)> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_title_wipes_the_arguments_and_takes_only_the_variables_that_it_needs() {
        let mut bytes = *b"a\0secret\0B=1\0";
        let mut area = Area { bytes: &mut bytes, arguments: 9 };
        area.show(b"ab");
        assert_eq!(&area.bytes[..8], b"ab\0\0\0\0\0\0");
        assert_eq!(&area.bytes[9..], b"B=1\0");
        area.show(b"longer than all of it");
        assert_eq!(area.bytes, b"longer than \0");
    }

    #[test]
    fn a_program_with_other_threads_keeps_its_command_line() {
        assert!(std::thread::spawn(claim).join().unwrap().is_err());
    }
}
