//! What a Lua function written in Rust works with: its arguments, its errors and its budget.

use std::borrow::Cow;

use super::vm::Lua;
use crate::text::printf;

/// The deepest nesting that any Rust code here follows, which bounds its use of the stack.
pub const MAX_DEPTH: usize = 2000;

pub const OUT_OF_MEMORY: &str = "not enough memory: the script has reached lua-memory-limit";

/// Steps of a native's work between two looks at the clock.
const STEPS_PER_CHECK: usize = 20_000;

/// Bytes that are copied or searched in one such step.
pub const BYTES_PER_STEP: usize = 64;

/// Gives the number of results, which are on top of the stack.
pub type Native = fn(&mut Lua<'_>) -> Returned;

pub type Returned = Result<usize, Raise>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Absent,
    Nil,
    Boolean,
    Number,
    String,
    Table,
    Function,
    Thread,
    Userdata,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
            Self::Userdata => "userdata",
        }
    }
}

/// Why a native did not return.
#[derive(Debug)]
pub enum Raise {
    /// A message, after the caller's file and line.
    Text(Box<[u8]>),
    /// A message without a position.
    Bare(&'static str),
    /// What is wrong with the argument of this number.
    Argument(usize, Box<[u8]>),
    /// The error is the value on top of the stack.
    Top,
    Memory,
    StackFull,
    /// No error: the stock function that this one guards takes over, with the same arguments.
    Delegate,
}

impl Raise {
    pub fn text(message: impl AsRef<[u8]>) -> Self {
        Self::Text(message.as_ref().into())
    }

    pub fn argument(number: usize, problem: impl AsRef<[u8]>) -> Self {
        Self::Argument(number, problem.as_ref().into())
    }

    pub fn message(&self) -> &[u8] {
        match self {
            Self::Text(message) | Self::Argument(_, message) => message,
            Self::Bare(message) => message.as_bytes(),
            Self::Memory => OUT_OF_MEMORY.as_bytes(),
            Self::StackFull => b"stack overflow",
            Self::Top | Self::Delegate => b"unknown error",
        }
    }
}

/// The part of a string that C would see.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// Drops the fraction. What does not fit becomes the least integer, as in Redis on x86-64.
#[inline]
pub fn truncate(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}

/// Appends a number as Lua spells it.
pub fn spell_number(out: &mut Vec<u8>, number: f64) {
    if number.is_nan() {
        out.extend_from_slice(if number.is_sign_negative() { b"-nan" } else { b"nan" });
    } else {
        printf::general(out, number, 14);
    }
}

impl<'a> Lua<'a> {
    /// Fails unless `bytes` more stay within the memory limit.
    #[inline]
    pub fn afford(&mut self, bytes: usize) -> Result<(), Raise> {
        let fits = |(used, limit): (usize, usize)| used.saturating_add(bytes) <= limit;
        if !fits(self.memory()) {
            self.collect();
            return fits(self.memory()).then_some(()).ok_or(Raise::Memory);
        }
        Ok(())
    }

    /// Accounts for work that the hook cannot see, so that the script can be stopped in it.
    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<(), Raise> {
        let spent = &mut self.state().steps;
        *spent += steps;
        if *spent < STEPS_PER_CHECK {
            return Ok(());
        }
        *spent = 0;
        self.check_in()
    }

    /// Runs `work` with an empty buffer whose allocation is kept between uses.
    #[inline]
    pub fn with_buffer<T>(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>) -> T) -> T {
        const KEPT_BYTES: usize = 64 << 10;
        let mut buffer = std::mem::take(&mut self.state().buffer);
        let result = work(self, &mut buffer);
        if buffer.capacity() <= KEPT_BYTES {
            buffer.clear();
            self.state().buffer = buffer;
        }
        result
    }

    /// Returns the string that `write` builds.
    pub fn return_built(
        &mut self,
        write: impl FnOnce(&mut Self, &mut Vec<u8>) -> Result<(), Raise>,
    ) -> Returned {
        self.with_buffer(|lua, buffer| write(lua, buffer).and_then(|()| lua.push_string(buffer)))?;
        Ok(1)
    }

    #[inline]
    pub fn pop(&mut self) {
        self.truncate(self.top() - 1);
    }

    #[inline]
    pub fn is_nil(&self, slot: usize) -> bool {
        matches!(self.kind(slot), Kind::Nil | Kind::Absent)
    }

    /// A string, or a number as Lua spells it.
    pub fn spelled(&self, slot: usize) -> Option<Cow<'_, [u8]>> {
        if self.kind(slot) != Kind::Number {
            return self.string(slot).map(Cow::Borrowed);
        }
        let mut text = Vec::with_capacity(24);
        spell_number(&mut text, self.number(slot)?);
        Some(Cow::Owned(text))
    }

    pub fn get_field(&mut self, table: usize, name: &str) -> Result<usize, Raise> {
        self.push_string(name)?;
        Ok(self.get(table))
    }

    /// Stores in `table` the one value that `push` pushes.
    pub fn set_field(
        &mut self,
        table: usize,
        name: &str,
        push: impl FnOnce(&mut Self) -> Result<usize, Raise>,
    ) -> Result<(), Raise> {
        self.push_string(name)?;
        push(self)?;
        self.set(table)
    }

    /// Pushes a table with one field.
    pub fn push_record(
        &mut self,
        name: &str,
        push: impl FnOnce(&mut Self) -> Result<usize, Raise>,
    ) -> Result<usize, Raise> {
        let table = self.push_table(0)?;
        self.set_field(table, name, push).map(|()| table)
    }

    pub fn set_natives(&mut self, table: usize, natives: &[(&str, Native)]) -> Result<(), Raise> {
        natives.iter().try_for_each(|&(name, native)| {
            self.set_field(table, name, |lua| lua.push_native(native, 0))
        })
    }

    /// Calls as [`Self::call`] does, and keeps exactly one result.
    #[inline]
    pub fn call_for_one(
        &mut self,
        arguments: usize,
        handler: Option<usize>,
    ) -> Result<usize, Raise> {
        let result = self.top() - arguments;
        self.call(arguments, handler)?;
        if self.top() < result {
            return self.push_nil();
        }
        self.truncate(result);
        Ok(result)
    }

    pub fn wrong_type(&self, argument: usize, expected: Kind) -> Raise {
        let found = if argument > self.arguments() { Kind::Absent } else { self.kind(argument) };
        Raise::argument(argument, format!("{} expected, got {}", expected.name(), found.name()))
    }

    #[inline]
    pub fn require(&self, argument: usize, kind: Kind) -> Result<(), Raise> {
        (self.kind(argument) == kind).then_some(()).ok_or_else(|| self.wrong_type(argument, kind))
    }

    pub fn require_any(&self, argument: usize) -> Result<(), Raise> {
        let is_given = argument <= self.arguments();
        is_given.then_some(()).ok_or_else(|| Raise::argument(argument, "value expected"))
    }

    #[inline]
    pub fn require_text(&mut self, argument: usize) -> Result<&'a [u8], Raise> {
        self.text(argument).ok_or_else(|| self.wrong_type(argument, Kind::String))
    }

    #[inline]
    pub fn require_number(&self, argument: usize) -> Result<f64, Raise> {
        let number = self.number(argument).filter(|_| argument <= self.arguments());
        number.ok_or_else(|| self.wrong_type(argument, Kind::Number))
    }

    #[inline]
    pub fn require_integer(&self, argument: usize) -> Result<i64, Raise> {
        self.require_number(argument).map(truncate)
    }

    #[inline]
    pub fn integer_or(&self, argument: usize, default: i64) -> Result<i64, Raise> {
        let is_missing = argument > self.arguments() || self.is_nil(argument);
        if is_missing { Ok(default) } else { self.require_integer(argument) }
    }
}
