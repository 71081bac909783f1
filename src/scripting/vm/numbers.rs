//! What Lua calls in place of `sprintf` and `strtod`, as `build.rs` arranges.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char};

use crate::scripting::native::spell_number;
use crate::text::decimal::Decimal;
use crate::text::number;

/// The size of the buffer that Lua offers.
const LONGEST: usize = 32;

/// # Safety
/// `out` must have room for [`LONGEST`] bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn larder_lua_number_to_text(out: *mut c_char, number: f64) {
    let mut text = Vec::with_capacity(LONGEST);
    spell_number(&mut text, number);
    text.push(0);
    assert!(text.len() <= LONGEST, "fourteen digits, a sign, a point and an exponent fit");
    // SAFETY: by the caller's contract.
    unsafe { out.copy_from_nonoverlapping(text.as_ptr().cast(), text.len()) }
}

/// # Safety
/// As for `strtod`; `end` must not be null.
#[unsafe(no_mangle)]
unsafe extern "C" fn larder_lua_text_to_number(text: *const c_char, end: *mut *mut c_char) -> f64 {
    // SAFETY: by the caller's contract, the text ends with a NUL and `end` may be written.
    unsafe {
        let bytes = CStr::from_ptr(text).to_bytes();
        match Decimal::parse(bytes)
            .and_then(|plain| plain.to_double().or_else(|| number::parse_any_double(bytes)))
        {
            Some(number) => {
                *end = text.add(bytes.len()).cast_mut();
                number
            }
            None => libc::strtod(text, end),
        }
    }
}
