//! The fence around Lua's C API: the only `unsafe` code of scripting.
//!
//! Lua raises an error with `longjmp`, which must not cross a Rust frame that owns anything. So:
//!
//! - No method of [`Lua`] raises. While Rust code runs, the allocator refuses nothing and the
//!   methods check the memory limit themselves; tables are accessed raw; Lua code is only ever
//!   entered through `lua_pcall`; and no script can make a userdata, so collecting runs no code.
//! - A native function returns its error, and a trampoline that owns nothing raises it.
//!
//! Stack slots are counted from 1. Each method checks the slots and types that it is given.
#![allow(unsafe_code)]

mod numbers;
mod stack;
mod trampoline;

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell, UnsafeCell};
use std::ffi::{c_int, c_void};
use std::mem;
use std::ptr::{self, NonNull};
use std::rc::Rc;

use mlua_sys::{self as ffi, lua_State};

use self::trampoline::hook;
use super::Server;
use super::state::State;

/// Instructions between two calls of the hook.
const HOOK_PERIOD: c_int = 1000;

/// Lua makes these messages where it cannot handle a failed allocation, so they always exist.
const KEPT_MESSAGES: [&str; 3] =
    ["error in error handling", "C stack overflow", "cannot resume non-suspended coroutine"];

/// What every thread of one interpreter finds through its allocator's pointer.
#[derive(Default)]
struct Shared {
    used: Cell<usize>,
    limit: Cell<usize>,
    /// Lua's own code is running, so an allocation may fail.
    is_strict: Cell<bool>,
    /// Set while the interpreter is entered.
    host: Cell<Option<NonNull<dyn Server>>>,
    state: UnsafeCell<State>,
}

/// A value that is kept alive until it is released.
#[derive(Clone, Copy, Debug)]
pub struct Reference(c_int);

/// One Lua interpreter, whose globals hold the standard libraries.
pub struct Vm {
    main: *mut lua_State,
    shared: Rc<Shared>,
    released: RefCell<Vec<Reference>>,
}

impl Vm {
    pub fn new() -> Self {
        let shared = Rc::new(Shared::default());
        // SAFETY: `shared` outlives the interpreter, and nothing raises while it is not strict.
        let main = unsafe {
            let main = ffi::lua_newstate(allocate, Rc::as_ptr(&shared).cast_mut().cast());
            for open in [
                ffi::luaopen_base,
                ffi::luaopen_table,
                ffi::luaopen_string,
                ffi::luaopen_math,
                ffi::luaopen_os,
            ] {
                ffi::lua_pushcfunction(main, open);
                assert_eq!(ffi::lua_pcall(main, 0, 0, 0), 0, "a standard library opens");
            }
            for message in KEPT_MESSAGES {
                ffi::lua_pushlstring_(main, message.as_ptr().cast(), message.len());
                ffi::luaL_ref(main, ffi::LUA_REGISTRYINDEX);
            }
            // Coroutines inherit the hook.
            ffi::lua_sethook(main, Some(hook), ffi::LUA_MASKCOUNT, HOOK_PERIOD);
            main
        };
        Self { main, shared, released: RefCell::default() }
    }

    /// Bytes that the interpreter has allocated.
    pub fn used(&self) -> usize {
        self.shared.used.get()
    }

    pub fn release(&self, reference: Reference) {
        self.released.borrow_mut().push(reference);
    }

    /// Runs `work` on the main stack, where what it pins stays for later entries. Gives nothing if
    /// the interpreter is entered already.
    #[inline]
    pub fn enter<T>(
        &self,
        host: &mut dyn Server,
        limit: usize,
        work: impl FnOnce(&mut Lua<'_>) -> T,
    ) -> Option<T> {
        if self.shared.host.get().is_some() {
            return None;
        }
        // SAFETY: only the lifetime changes, and the pointer is forgotten before this returns.
        let host =
            unsafe { mem::transmute::<NonNull<dyn Server + '_>, NonNull<dyn Server>>(host.into()) };
        self.shared.host.set(Some(host));
        self.shared.limit.set(limit);
        let mut lua = Lua::new(self.main, &self.shared);
        // Only a C function is given spare slots.
        lua.room = lua.top;
        assert!(lua.make_room(4), "the main stack is nearly empty");
        for Reference(reference) in self.released.borrow_mut().drain(..) {
            // SAFETY: there is room, and the registry is accessed raw.
            unsafe { ffi::luaL_unref(self.main, ffi::LUA_REGISTRYINDEX, reference) };
        }
        let result = work(&mut lua);
        lua.truncate(lua.pinned);
        self.shared.host.set(None);
        Some(result)
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: `enter` borrows the interpreter, so nothing is running in it.
        unsafe { ffi::lua_close(self.main) }
    }
}

/// The stack of the running native function, or the main one.
pub struct Lua<'a> {
    raw: *mut lua_State,
    shared: &'a Shared,
    /// The slots up to here, such as the arguments, keep their strings alive for `'a`.
    pinned: usize,
    /// The slots up to here cannot be popped. It is at least `pinned`.
    floor: usize,
    top: usize,
    /// The slots up to here exist.
    room: usize,
    /// Entries added to tables so far, which bounds the size of any table that Rust code makes.
    inserts: usize,
    /// A pinned string has been borrowed, so the pinned slots must stay as they are.
    has_lent: bool,
}

impl<'a> Lua<'a> {
    #[inline]
    fn new(raw: *mut lua_State, shared: &'a Shared) -> Self {
        // SAFETY: `enter` and the trampolines, the only callers, pass a live thread.
        let top = unsafe { ffi::lua_gettop(raw) } as usize;
        let room = top + ffi::LUA_MINSTACK as usize;
        Self { raw, shared, pinned: top, floor: top, top, room, inserts: 0, has_lent: false }
    }
}

/// # Safety
/// Only Lua calls it, as the allocator of the interpreter that `shared` belongs to.
unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old: usize,
    new: usize,
) -> *mut c_void {
    // SAFETY: `Vm::new` gave this pointer.
    let shared = unsafe { &*shared.cast::<Shared>() };
    let used = (shared.used.get() - old).saturating_add(new);
    let may_fail = new > old && shared.is_strict.get();
    let (Ok(old_layout), Ok(layout)) =
        (Layout::from_size_align(old, 8), Layout::from_size_align(new, 8))
    else {
        return ptr::null_mut();
    };
    if may_fail && used > shared.limit.get() {
        return ptr::null_mut();
    }
    // SAFETY: Lua passes the size that the block was given, which is 0 only if there is none.
    let moved = unsafe {
        match (old, new) {
            (0, 0) => ptr::null_mut(),
            (0, _) => alloc::alloc(layout),
            (_, 0) => {
                alloc::dealloc(block.cast(), old_layout);
                ptr::null_mut()
            }
            _ => alloc::realloc(block.cast(), old_layout, new),
        }
    };
    if !moved.is_null() || new == 0 {
        shared.used.set(used);
    } else if !may_fail {
        alloc::handle_alloc_error(layout);
    }
    moved.cast()
}
