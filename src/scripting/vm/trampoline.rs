//! Where Lua enters Rust, and the only frames that an error jumps over.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::{mem, ptr};

use mlua_sys::{self as ffi, lua_State};

use super::{Lua, Shared};
use crate::scripting::native::{Native, Raise};
use crate::scripting::state::on_count;

/// How a trampoline goes on once the Rust code has returned. It owns nothing.
#[derive(Clone, Copy)]
enum Exit {
    Return(c_int),
    Raise,
    BadArgument(c_int),
    Delegate,
}

/// # Safety
/// Lua has just called a C function or the hook on `raw`, a thread of a `Vm`.
#[inline(always)]
unsafe fn run(raw: *mut lua_State, native: Native) -> Exit {
    let mut shared = ptr::null_mut();
    // SAFETY: `Vm::new` gave the allocator this pointer.
    let shared = unsafe {
        ffi::lua_getallocf(raw, &mut shared);
        &*shared.cast::<Shared>()
    };
    shared.is_strict.set(false);
    let mut lua = Lua::new(raw, shared);
    let exit = match native(&mut lua) {
        Ok(count) => Exit::Return(count.min(lua.top) as c_int),
        Err(Raise::Delegate) => {
            lua.truncate(lua.pinned);
            Exit::Delegate
        }
        Err(Raise::Top) if lua.top > 0 => Exit::Raise,
        Err(raise) => {
            let message = raise.message();
            lua.truncate(lua.pinned);
            // SAFETY: a C function has twenty slots above its arguments, and natives pin at most
            // three more. The allocator is not strict, so nothing here raises.
            unsafe {
                ffi::luaL_where(raw, 1);
                ffi::lua_pushlstring_(raw, message.as_ptr().cast(), message.len());
                if matches!(raise, Raise::Text(_) | Raise::StackFull) {
                    ffi::lua_concat(raw, 2);
                }
            }
            if let Raise::Argument(number, _) = raise {
                Exit::BadArgument(number as c_int)
            } else {
                Exit::Raise
            }
        }
    };
    shared.is_strict.set(true);
    exit
}

/// # Safety
/// Only Lua calls it, as a closure that `push_native` made.
pub(super) unsafe extern "C-unwind" fn call_native(raw: *mut lua_State) -> c_int {
    // SAFETY: `push_native` stored the pointer. This frame owns nothing, so it may be jumped over.
    unsafe {
        let native = ffi::lua_touserdata(raw, ffi::lua_upvalueindex(1));
        match run(raw, mem::transmute::<*mut c_void, Native>(native)) {
            Exit::Return(count) => count,
            Exit::Raise => ffi::lua_error(raw),
            Exit::BadArgument(number) => {
                ffi::luaL_argerror(raw, number, ffi::lua_tostring(raw, -1))
            }
            Exit::Delegate => {
                ffi::lua_tocfunction(raw, ffi::lua_upvalueindex(2)).map_or(0, |stock| stock(raw))
            }
        }
    }
}

/// # Safety
/// Only Lua calls it, as the hook of a `Vm`.
pub(super) unsafe extern "C-unwind" fn hook(raw: *mut lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua has just called the hook. This frame owns nothing, so it may be jumped over.
    unsafe {
        if !matches!(run(raw, on_count), Exit::Return(_)) {
            ffi::lua_error(raw)
        }
    }
}
