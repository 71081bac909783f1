//! An interpreter with its sandbox, and one run of a script or of a library's body in it.

use std::ffi::CStr;
use std::rc::Rc;

use super::native::{Kind, Raise, until_nul};
use super::sandbox::{self, Pinned};
use super::state::tidy;
use super::vm::{Lua, Reference, Vm};
use super::{Absent, Dialect, Flags, Server, Stop, from_lua, to_lua};
use crate::command_spec::CommandError;
use crate::resp::{Protocol, Reply, Words};

/// A compiled function. Its interpreter lives as long as it does.
pub struct Handle {
    vm: Rc<Vm>,
    reference: Reference,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.vm.release(self.reference);
    }
}

pub struct Interpreter(Rc<Vm>);

const NESTED: CommandError = CommandError::Plain("Scripts cannot be loaded or run from a script");

impl Interpreter {
    pub fn new(dialect: Dialect) -> Self {
        let vm = Vm::new();
        let built =
            vm.enter(&mut Absent::forever(), usize::MAX, |lua| sandbox::build(lua, dialect));
        assert!(matches!(built, Some(Ok(()))), "the sandbox is built without a limit");
        Self(Rc::new(vm))
    }

    pub fn used(&self) -> usize {
        self.0.used()
    }

    fn handle(&self, reference: Reference) -> Handle {
        Handle { vm: Rc::clone(&self.0), reference }
    }

    pub fn compile_script(&self, source: &[u8], limit: usize) -> Result<Handle, CommandError> {
        let compiled = self.0.enter(&mut Absent::forever(), limit, |lua| {
            let result = compile(lua, source, c"@user_script").and_then(|slot| lua.reference(slot));
            result.map_err(|raise| failure(lua, "Error compiling script (new function): ", &raise))
        });
        Ok(self.handle(compiled.ok_or(NESTED)??))
    }

    /// Runs the body of a library, and gives the functions that it registers.
    pub fn load_library(
        &self,
        body: &[u8],
        host: &mut dyn Server,
        limit: usize,
    ) -> Result<Vec<Program>, CommandError> {
        let loaded = self.0.enter(host, limit, |lua| {
            lua.state().run.registered = Some(Vec::new());
            let result = run_body(lua, body);
            let registered = lua.state().run.registered.take().unwrap_or_default();
            tidy(lua);
            (registered, result)
        });
        let (registered, result) = loaded.ok_or(NESTED)?;
        let programs = registered.into_iter().map(|function| Program {
            function: self.handle(function.callback),
            dialect: Dialect::Function,
            name: function.name,
            description: function.description,
            flags: Some(function.flags),
        });
        // They are made even after a failure, since dropping them releases their functions.
        let programs = programs.collect();
        result.map(|()| programs)
    }
}

fn compile(lua: &mut Lua<'_>, source: &[u8], name: &CStr) -> Result<usize, Raise> {
    lua.afford(source.len())?;
    lua.compile(source, name).map(|()| lua.top())
}

fn run_body(lua: &mut Lua<'_>, body: &[u8]) -> Result<(), CommandError> {
    compile(lua, body, c"@user_function")
        .map_err(|raise| failure(lua, "Error compiling function: ", &raise))?;
    sandbox::while_loading(lua, |lua| lua.call(0, None)).map_err(|raise| {
        let (message, _) = describe(lua, &raise);
        CommandError::line(&[b"ERR Error registering functions: ", &message])
    })
}

fn failure(lua: &Lua<'_>, prefix: &str, raise: &Raise) -> CommandError {
    let message = lua.string(lua.top()).filter(|_| matches!(raise, Raise::Top));
    CommandError::quoting(prefix, until_nul(message.unwrap_or(raise.message())), "")
}

/// A script or a function, ready to run.
pub struct Program {
    pub(super) function: Handle,
    pub dialect: Dialect,
    /// A function's name, or a script's digest.
    pub name: String,
    pub description: Option<Vec<u8>>,
    /// A script without a shebang declares none, and is checked command by command.
    pub flags: Option<Flags>,
}

#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    pub keys: Words<'a>,
    pub arguments: Words<'a>,
    /// The protocol that the caller speaks.
    pub protocol: Protocol,
    pub memory_limit: usize,
}

impl Program {
    /// Runs to the end, and gives the host one reply.
    pub fn run(
        &self,
        host: &mut dyn Server,
        invocation: Invocation<'_>,
    ) -> Result<(), CommandError> {
        let run = |lua: &mut Lua<'_>| {
            let result = self.call(lua, invocation);
            lua.with_buffer(|lua, buffer| {
                let mut out = Reply::new(buffer, invocation.protocol);
                let start = out.mark();
                if let Err(raise) = result.and_then(|slot| from_lua::write(lua, slot, &mut out)) {
                    out.rewind(start);
                    self.report(lua, &raise, &mut out);
                }
                lua.host().reply(buffer);
            });
            tidy(lua);
        };
        self.function.vm.enter(host, invocation.memory_limit, run).ok_or(NESTED)
    }

    #[inline]
    fn call(&self, lua: &mut Lua<'_>, invocation: Invocation<'_>) -> Result<usize, Raise> {
        lua.push_reference(self.function.reference)?;
        let lists = [(Pinned::Keys, invocation.keys), (Pinned::Argv, invocation.arguments)];
        for (name, words) in lists {
            if self.dialect == Dialect::Function {
                to_lua::push_words(lua, words)?;
            } else {
                lua.push_copy(name as usize)?;
                to_lua::push_words(lua, words)?;
                lua.set(Pinned::Globals as usize)?;
            }
        }
        let arguments = if self.dialect == Dialect::Function { lists.len() } else { 0 };
        let result = lua.call_for_one(arguments, Some(Pinned::ErrorHandler as usize))?;
        lua.fail_if_stopped().map(|()| result)
    }

    #[cold]
    fn report(&self, lua: &mut Lua<'_>, raise: &Raise, out: &mut Reply<'_>) {
        let (mut line, is_counted) = describe(lua, raise);
        let (host, state) = lua.context();
        if let Some((source, number)) = state.run.location.take() {
            line.extend(format!(" script: {}, on ", self.name).bytes());
            line.extend(source);
            line.extend(format!(":{number}.").bytes());
        }
        host.note_error(&line, is_counted);
        out.error(line);
    }
}

/// The error line for what a run raised, and whether a command has counted it already.
fn describe(lua: &mut Lua<'_>, raise: &Raise) -> (Vec<u8>, bool) {
    let plain = |text: &[u8]| ([b"ERR ", until_nul(text)].concat(), false);
    let error = lua.top();
    if let Some(Stop(reason)) = lua.state().run.stop {
        return plain(reason.as_bytes());
    }
    match (raise, lua.kind(error)) {
        (Raise::Top, Kind::Table) => {
            from_lua::error_in(lua, error).unwrap_or_else(|| plain(raise.message()))
        }
        (Raise::Top, Kind::Boolean) => plain(lua.is_true(error).to_string().as_bytes()),
        (Raise::Top, kind) => plain(&lua.spelled(error).unwrap_or(kind.name().as_bytes().into())),
        _ => plain(raise.message()),
    }
}
