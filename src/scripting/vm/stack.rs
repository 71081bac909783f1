//! Lua's stack, behind methods that check their slots and never raise.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::{mem, ptr, slice};

use mlua_sys::{self as ffi, lua_State};

use super::trampoline::call_native;
use super::{Lua, Reference};
use crate::scripting::Server;
use crate::scripting::native::{Kind, Native, Raise};
use crate::scripting::state::State;

/// Lua raises an error for a table with more entries than this.
const MAX_INSERTS: usize = (1 << 26) - 1;

/// Lua's lexer counts the length of a long bracket in an `int`.
const MAX_SOURCE: usize = 1 << 30;

impl<'a> Lua<'a> {
    #[inline]
    pub fn context(&mut self) -> (&mut dyn Server, &mut State) {
        let mut host = self.shared.host.get().expect("code runs only inside `enter`");
        // SAFETY: every outer `Lua` is suspended in a method that borrows it mutably, so these
        // are the only references.
        unsafe { (host.as_mut(), &mut *self.shared.state.get()) }
    }

    #[inline]
    pub fn host(&mut self) -> &mut dyn Server {
        self.context().0
    }

    #[inline]
    pub fn state(&mut self) -> &mut State {
        self.context().1
    }

    #[inline]
    pub fn top(&self) -> usize {
        self.top
    }

    /// The number of arguments.
    #[inline]
    pub fn arguments(&self) -> usize {
        self.pinned
    }

    /// Makes all that is on the stack count as arguments.
    pub fn pin(&mut self) {
        self.pinned = self.top;
        self.floor = self.top;
    }

    #[inline]
    pub fn truncate(&mut self, top: usize) {
        assert!((self.floor..=self.top).contains(&top));
        self.top = top;
        // SAFETY: the stack only shrinks.
        unsafe { ffi::lua_settop(self.raw, top as c_int) }
    }

    /// Tells whether `count` more values fit on the stack.
    #[inline]
    pub fn make_room(&mut self, count: usize) -> bool {
        if self.top + count > self.room {
            let Ok(slots) = c_int::try_from(count) else { return false };
            // SAFETY: it reports a stack that would be too large, and the allocator is not strict.
            if unsafe { ffi::lua_checkstack(self.raw, slots) } == 0 {
                return false;
            }
            self.room = self.top + count;
        }
        true
    }

    #[inline]
    fn require_room(&mut self, count: usize) -> Result<(), Raise> {
        if self.make_room(count) { Ok(()) } else { Err(Raise::StackFull) }
    }

    /// The bytes in use, and their limit.
    #[inline]
    pub fn memory(&self) -> (usize, usize) {
        (self.shared.used.get(), self.shared.limit.get())
    }

    pub fn collect(&mut self) {
        // SAFETY: there are no finalizers, and what Rust borrows is on a stack.
        unsafe { ffi::lua_gc(self.raw, ffi::LUA_GCCOLLECT, 0) };
    }

    /// Has the collector run, and wait between cycles until the heap is `pause` percent as large.
    pub fn pace_collector(&mut self, pause: c_int) {
        for (what, value) in
            [(ffi::LUA_GCSETPAUSE, pause), (ffi::LUA_GCSETSTEPMUL, 200), (ffi::LUA_GCRESTART, 0)]
        {
            // SAFETY: these only change settings.
            unsafe { ffi::lua_gc(self.raw, what, value) };
        }
    }

    #[inline]
    pub fn kind(&self, slot: usize) -> Kind {
        if slot.wrapping_sub(1) >= self.top {
            return Kind::Absent;
        }
        // SAFETY: the slot exists.
        match unsafe { ffi::lua_type(self.raw, slot as c_int) } {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Userdata,
        }
    }

    #[inline]
    pub fn is_true(&self, slot: usize) -> bool {
        // SAFETY: the slot exists.
        slot <= self.top && unsafe { ffi::lua_toboolean(self.raw, self.index(slot)) } != 0
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn number(&self, slot: usize) -> Option<f64> {
        let index = (slot <= self.top).then(|| self.index(slot))?;
        // SAFETY: the slot exists, and neither call changes it.
        unsafe {
            let number = ffi::lua_tonumber(self.raw, index);
            (number != 0.0 || ffi::lua_isnumber(self.raw, index) != 0).then_some(number)
        }
    }

    #[inline]
    pub fn string(&self, slot: usize) -> Option<&[u8]> {
        // SAFETY: the string stays in its slot while `self` is borrowed.
        (self.kind(slot) == Kind::String).then(|| unsafe { self.bytes(slot) })
    }

    /// An argument that is a string, or a number, which becomes one.
    #[inline]
    pub fn text(&mut self, argument: usize) -> Option<&'a [u8]> {
        let is_text = matches!(self.kind(argument), Kind::String | Kind::Number);
        self.has_lent = true;
        // SAFETY: a pinned string stays in its slot for `'a`.
        (is_text && argument <= self.pinned).then(|| unsafe { self.bytes(argument) })
    }

    /// # Safety
    /// The slot holds a string or a number, and keeps it for `'a`.
    #[inline]
    unsafe fn bytes(&self, slot: usize) -> &'a [u8] {
        let mut len = 0;
        // SAFETY: for these types, Lua returns `len` bytes that live as long as the string.
        unsafe {
            let start = ffi::lua_tolstring(self.raw, slot as c_int, &mut len);
            slice::from_raw_parts(start.cast(), len)
        }
    }

    /// What `#` gives for a table.
    pub fn length(&self, table: usize) -> usize {
        // SAFETY: it is a table.
        unsafe { ffi::lua_objlen(self.raw, self.table(table)) }
    }

    #[inline]
    fn index(&self, slot: usize) -> c_int {
        assert!((1..=self.top).contains(&slot));
        slot as c_int
    }

    #[inline]
    fn table(&self, slot: usize) -> c_int {
        assert!(self.kind(slot) == Kind::Table);
        slot as c_int
    }

    /// Accounts for `count` values that the next call pops.
    #[inline]
    fn consume(&mut self, count: usize) {
        assert!(self.top >= self.floor + count);
        self.top -= count;
    }

    /// Accounts for a value that the next call pushes, and gives its slot.
    #[inline]
    fn produce(&mut self) -> Result<usize, Raise> {
        self.require_room(1)?;
        self.top += 1;
        Ok(self.top)
    }

    #[inline]
    pub fn push_nil(&mut self) -> Result<usize, Raise> {
        // SAFETY: there is room.
        self.produce().inspect(|_| unsafe { ffi::lua_pushnil(self.raw) })
    }

    #[inline]
    pub fn push_bool(&mut self, value: bool) -> Result<usize, Raise> {
        // SAFETY: there is room.
        self.produce().inspect(|_| unsafe { ffi::lua_pushboolean(self.raw, value.into()) })
    }

    #[inline]
    pub fn push_number(&mut self, value: f64) -> Result<usize, Raise> {
        // SAFETY: there is room.
        self.produce().inspect(|_| unsafe { ffi::lua_pushnumber(self.raw, value) })
    }

    /// Pushes an opaque value that scripts cannot forge.
    pub fn push_token(&mut self, token: usize) -> Result<usize, Raise> {
        let token = ptr::without_provenance_mut(token);
        // SAFETY: there is room, and Lua never follows the pointer.
        self.produce().inspect(|_| unsafe { ffi::lua_pushlightuserdata(self.raw, token) })
    }

    #[inline]
    pub fn push_string(&mut self, bytes: impl AsRef<[u8]>) -> Result<usize, Raise> {
        let start = bytes.as_ref().as_ptr().cast();
        let len = bytes.as_ref().len();
        self.afford(len)?;
        // SAFETY: there is room, and Lua copies the bytes.
        self.produce().inspect(|_| unsafe { ffi::lua_pushlstring_(self.raw, start, len) })
    }

    /// Pushes an empty table with room for `items` in its array.
    #[inline]
    pub fn push_table(&mut self, items: usize) -> Result<usize, Raise> {
        let items = items.min(MAX_INSERTS);
        self.afford(items * 16)?;
        // SAFETY: there is room.
        self.produce().inspect(|_| unsafe { ffi::lua_createtable(self.raw, items as c_int, 0) })
    }

    #[inline]
    pub fn push_copy(&mut self, slot: usize) -> Result<usize, Raise> {
        self.push_index(self.index(slot))
    }

    pub fn push_globals(&mut self) -> Result<usize, Raise> {
        self.push_index(ffi::LUA_GLOBALSINDEX)
    }

    /// Pushes one of the values that the running native was made with, counted from 1.
    pub fn push_upvalue(&mut self, number: u8) -> Result<usize, Raise> {
        self.push_index(ffi::lua_upvalueindex(c_int::from(number) + 1))
    }

    /// Changes one of those values, if it is a number.
    #[inline]
    pub fn set_upvalue(&mut self, number: u8, value: f64) -> Result<(), Raise> {
        let index = ffi::lua_upvalueindex(c_int::from(number) + 1);
        // SAFETY: any upvalue's type may be asked for.
        if unsafe { ffi::lua_type(self.raw, index) } == ffi::LUA_TNUMBER {
            self.push_number(value)?;
            self.consume(1);
            // SAFETY: the upvalue exists, and is a number, so nothing borrows from it.
            unsafe { ffi::lua_replace(self.raw, index) };
        }
        Ok(())
    }

    #[inline]
    fn push_index(&mut self, index: c_int) -> Result<usize, Raise> {
        // SAFETY: there is room, and a missing upvalue reads as nil.
        self.produce().inspect(|_| unsafe { ffi::lua_pushvalue(self.raw, index) })
    }

    /// Pops `upvalues`, and pushes a function that has them.
    pub fn push_native(&mut self, native: Native, upvalues: u8) -> Result<usize, Raise> {
        let count = c_int::from(upvalues) + 1;
        self.produce()?;
        self.consume(count as usize);
        // SAFETY: there is room for the pointer, which `call_native` expects as the first upvalue.
        unsafe {
            ffi::lua_pushlightuserdata(self.raw, native as *mut c_void);
            ffi::lua_insert(self.raw, -count);
            ffi::lua_pushcclosure(self.raw, call_native, count);
        }
        self.produce()
    }

    #[inline]
    pub fn push_reference(&mut self, Reference(index): Reference) -> Result<usize, Raise> {
        let registry = ffi::LUA_REGISTRYINDEX;
        // SAFETY: there is room, and any index may be read.
        self.produce().inspect(|_| unsafe { ffi::lua_rawgeti_(self.raw, registry, index) })
    }

    pub fn reference(&mut self, slot: usize) -> Result<Reference, Raise> {
        self.require_room(2)?;
        self.push_copy(slot)?;
        self.consume(1);
        // SAFETY: it pops the copy, and has the one spare slot that it needs.
        Ok(Reference(unsafe { ffi::luaL_ref(self.raw, ffi::LUA_REGISTRYINDEX) }))
    }

    /// Pushes the metatable of a value, if it has one.
    #[inline]
    pub fn push_metatable(&mut self, slot: usize) -> Option<usize> {
        let index = self.index(slot);
        // SAFETY: there is room.
        let found = self.make_room(1) && unsafe { ffi::lua_getmetatable(self.raw, index) } != 0;
        self.top += usize::from(found);
        found.then_some(self.top)
    }

    /// Pops a table, and makes it the metatable of `table`.
    pub fn set_metatable(&mut self, table: usize) {
        let index = self.table(table);
        assert!(self.kind(self.top) == Kind::Table);
        self.consume(1);
        // SAFETY: both are tables.
        unsafe { ffi::lua_setmetatable(self.raw, index) };
    }

    /// Pops a table, and puts it in the place of the table in `slot`; without a slot, of the
    /// globals that code is compiled with.
    pub fn replace_table(&mut self, slot: Option<usize>) {
        let index = slot.map_or(ffi::LUA_GLOBALSINDEX, |slot| self.table(slot));
        assert!(self.kind(self.top) == Kind::Table);
        self.consume(1);
        // SAFETY: both are tables, so no borrowed string loses its slot.
        unsafe { ffi::lua_replace(self.raw, index) }
    }

    /// Replaces the key on top with its value in `table`.
    #[inline]
    pub fn get(&mut self, table: usize) -> usize {
        assert!(self.top > self.floor);
        // SAFETY: it is a table, and the key may be popped.
        unsafe { ffi::lua_rawget_(self.raw, self.table(table)) };
        self.top
    }

    #[inline]
    pub fn get_item(&mut self, table: usize, position: i32) -> Result<usize, Raise> {
        let index = self.table(table);
        // SAFETY: it is a table, and there is room.
        self.produce().inspect(|_| unsafe { ffi::lua_rawgeti_(self.raw, index, position) })
    }

    /// Pops a value and the key below it into `table`, which Rust code has made.
    #[inline]
    pub fn set(&mut self, table: usize) -> Result<(), Raise> {
        let key = self.top - 1;
        match self.kind(key) {
            Kind::Nil => return Err(Raise::Bare("table index is nil")),
            Kind::Number if self.number(key).is_some_and(f64::is_nan) => {
                return Err(Raise::Bare("table index is NaN"));
            }
            _ => {}
        }
        let index = self.prepare_insert(table, 2)?;
        // SAFETY: the key is valid, and the table is not full.
        unsafe { ffi::lua_rawset(self.raw, index) };
        Ok(())
    }

    /// Pops a value into `table`, which Rust code has made.
    #[inline]
    pub fn set_item(&mut self, table: usize, position: usize) -> Result<(), Raise> {
        self.afford(0)?;
        let index = self.prepare_insert(table, 1)?;
        // SAFETY: the table is not full.
        unsafe { ffi::lua_rawseti_(self.raw, index, position as c_int) };
        Ok(())
    }

    #[inline]
    fn prepare_insert(&mut self, table: usize, popped: usize) -> Result<c_int, Raise> {
        self.inserts += 1;
        if self.inserts > MAX_INSERTS {
            return Err(Raise::Bare("table overflow"));
        }
        self.consume(popped);
        Ok(self.table(table))
    }

    /// Gives `visit` the slots of each key and value, until it returns false. It must add no key.
    /// A weak table may lose entries meanwhile.
    pub fn each(
        &mut self,
        table: usize,
        mut visit: impl FnMut(&mut Self, usize, usize) -> Result<bool, Raise>,
    ) -> Result<(), Raise> {
        self.require_room(2)?;
        let index = self.table(table);
        let floor = self.floor;
        let key = self.push_nil()?;
        // SAFETY: there is room, and the floor keeps the key as `lua_next` left it.
        while unsafe { ffi::lua_next(self.raw, index) } != 0 {
            self.floor = key;
            self.top = key + 1;
            let goes_on = visit(self, key, key + 1);
            self.floor = floor.max(self.pinned);
            if !goes_on? {
                self.truncate(key - 1);
                return Ok(());
            }
            self.truncate(key);
        }
        self.consume(1);
        Ok(())
    }

    /// Replaces a function and its `arguments` with all its results, or with an error. The
    /// function in the slot `handler` sees an error before the stack unwinds.
    #[inline]
    pub fn call(&mut self, arguments: usize, handler: Option<usize>) -> Result<(), Raise> {
        self.consume(arguments + 1);
        let handler = handler.map_or(0, |slot| self.index(slot));
        // SAFETY: the values are there, and the call is protected.
        self.strictly(|raw| unsafe {
            ffi::lua_pcall(raw, arguments as c_int, ffi::LUA_MULTRET, handler)
        })
    }

    /// Moves the value on top to slot 1, and calls the first argument with the others.
    pub fn call_arguments(&mut self) -> Result<(), Raise> {
        assert!(!self.has_lent && self.floor == self.pinned && self.top == self.pinned + 1);
        // SAFETY: no string of the arguments is borrowed, so they may move and be popped.
        unsafe { ffi::lua_insert(self.raw, 1) };
        self.pinned = 0;
        self.floor = 0;
        self.call(self.top - 2, None)
    }

    /// Pushes the function that `source` spells, or an error. It is never read as bytecode.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result<(), Raise> {
        if source.len() > MAX_SOURCE {
            return Err(Raise::Bare("source is longer than 1 GiB"));
        }
        // Lua knows bytecode by its first byte. After a space, that byte is a syntax error.
        let source = if source.starts_with(b"\x1b") { b" \x1b" } else { source };
        self.require_room(2)?;
        // SAFETY: there is room, and parsing is protected. The parser holds objects that the
        // collector cannot see, so the collector is stopped meanwhile.
        self.strictly(|raw| unsafe {
            ffi::lua_gc(raw, ffi::LUA_GCSTOP, 0);
            let status =
                ffi::luaL_loadbuffer(raw, source.as_ptr().cast(), source.len(), name.as_ptr());
            ffi::lua_gc(raw, ffi::LUA_GCRESTART, 0);
            status
        })
    }

    #[inline]
    fn strictly(&mut self, protected: impl FnOnce(*mut lua_State) -> c_int) -> Result<(), Raise> {
        self.shared.is_strict.set(true);
        let status = protected(self.raw);
        self.shared.is_strict.set(false);
        // SAFETY: the thread is live.
        self.top = unsafe { ffi::lua_gettop(self.raw) } as usize;
        match status {
            0 => Ok(()),
            ffi::LUA_ERRMEM => Err(Raise::Memory),
            _ => Err(Raise::Top),
        }
    }

    /// The source and line of the function `level` calls up, and whether it is written in Lua.
    pub fn location(&self, level: c_int) -> Option<(Vec<u8>, c_int, bool)> {
        // SAFETY: the record is plain data, and `S` fills both strings.
        unsafe {
            let mut record: ffi::lua_Debug = mem::zeroed();
            (ffi::lua_getstack(self.raw, level, &mut record) != 0).then(|| {
                ffi::lua_getinfo(self.raw, c"Sl".as_ptr(), &mut record);
                let source = CStr::from_ptr(record.source).to_bytes().to_vec();
                (source, record.currentline, CStr::from_ptr(record.what) != c"C")
            })
        }
    }
}
