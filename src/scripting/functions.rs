//! The libraries of FUNCTION LOAD. A change happens whole, or not at all.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::run::{Interpreter, Program};
use super::{Absent, Dialect, shebang};
use crate::collections::map::Map;
use crate::command_spec::CommandError;

/// What the body of a library may take.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub time: Duration,
    pub memory: usize,
}

/// What happens to the present libraries when others are restored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// They stay, and a name that is taken is an error.
    Append,
    /// Those with the same name go.
    Replace,
    /// They all go.
    Flush,
}

/// What loading a library does when its name is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfExists {
    Fail,
    Replace,
}

pub struct Library {
    pub source: Box<[u8]>,
    pub functions: Vec<Rc<Program>>,
}

#[derive(Default)]
struct Catalog {
    libraries: BTreeMap<String, Library>,
    /// Each function with its library's name, by its own name in lower case.
    functions: Map<(Rc<Program>, String)>,
}

fn key(function: &Program) -> Box<[u8]> {
    function.name.to_ascii_lowercase().into_bytes().into()
}

impl Catalog {
    /// Fails if a function of `library` belongs to one that `stays`.
    fn check(&self, library: &Library, stays: impl Fn(&str) -> bool) -> Result<(), CommandError> {
        let is_taken = |function: &&Rc<Program>| {
            self.functions.get(&key(function)).is_some_and(|(_, owner)| stays(owner))
        };
        match library.functions.iter().find(is_taken) {
            Some(function) => {
                Err(CommandError::other(format!("Function {} already exists", function.name)))
            }
            None => Ok(()),
        }
    }

    fn insert(&mut self, name: String, library: Library) {
        for function in &library.functions {
            self.functions.insert(&key(function), (Rc::clone(function), name.clone()));
        }
        self.libraries.insert(name, library);
    }

    fn remove(&mut self, name: &str) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&key(function));
        }
        true
    }

    fn load(
        &mut self,
        interpreter: &Interpreter,
        source: &[u8],
        if_exists: IfExists,
        allowance: Allowance,
    ) -> Result<String, CommandError> {
        let (name, code) = shebang::of_library(source)?;
        if if_exists == IfExists::Fail && self.libraries.contains_key(&name) {
            return Err(CommandError::other(format!("Library '{name}' already exists")));
        }
        let functions = interpreter.load_library(
            code,
            &mut Absent::within(allowance.time),
            allowance.memory,
        )?;
        if functions.is_empty() {
            return Err(CommandError::Plain("No functions registered"));
        }
        let library = Library {
            source: source.into(),
            functions: functions.into_iter().map(Rc::new).collect(),
        };
        self.check(&library, |owner| owner != name)?;
        self.remove(&name);
        self.insert(name.clone(), library);
        Ok(name)
    }
}

pub struct Libraries {
    interpreter: Interpreter,
    catalog: Catalog,
}

impl Default for Libraries {
    fn default() -> Self {
        Self { interpreter: Interpreter::new(Dialect::Function), catalog: Catalog::default() }
    }
}

impl Libraries {
    /// Adds a library, and gives its name.
    pub fn load(
        &mut self,
        source: &[u8],
        replace: bool,
        allowance: Allowance,
    ) -> Result<String, CommandError> {
        let if_exists = if replace { IfExists::Replace } else { IfExists::Fail };
        self.catalog.load(&self.interpreter, source, if_exists, allowance)
    }

    pub fn restore(
        &mut self,
        sources: &[impl AsRef<[u8]>],
        policy: Policy,
        allowance: Allowance,
    ) -> Result<(), CommandError> {
        let mut incoming = Catalog::default();
        for source in sources {
            incoming.load(&self.interpreter, source.as_ref(), IfExists::Fail, allowance)?;
        }
        if policy == Policy::Flush {
            self.catalog = incoming;
            return Ok(());
        }
        let is_taken =
            |name: &&String| policy == Policy::Append && self.catalog.libraries.contains_key(*name);
        if let Some(name) = incoming.libraries.keys().find(is_taken) {
            return Err(CommandError::other(format!("Library {name} already exists")));
        }
        for library in incoming.libraries.values() {
            self.catalog.check(library, |owner| !incoming.libraries.contains_key(owner))?;
        }
        for name in incoming.libraries.keys() {
            self.catalog.remove(name);
        }
        for (name, library) in incoming.libraries {
            self.catalog.insert(name, library);
        }
        Ok(())
    }

    /// Tells whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        str::from_utf8(name).is_ok_and(|name| self.catalog.remove(name))
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// The function with this name, in any case.
    #[inline]
    pub fn function(&self, name: &[u8]) -> Option<&Rc<Program>> {
        let functions = &self.catalog.functions;
        let found = functions.get(name).or_else(|| functions.get(&name.to_ascii_lowercase()[..]));
        found.map(|(function, _)| function)
    }

    /// The libraries, by name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Library)> {
        self.catalog.libraries.iter().map(|(name, library)| (name.as_str(), library))
    }

    /// What each library was loaded from. This runs no Lua, so a forked child may call it.
    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().map(|(_, library)| &*library.source)
    }

    pub fn function_count(&self) -> usize {
        self.catalog.functions.len()
    }

    /// Bytes in the interpreter.
    pub fn heap(&self) -> usize {
        self.interpreter.used()
    }

    /// Bytes outside the interpreter.
    pub fn overhead(&self) -> usize {
        self.sources().map(<[u8]>::len).sum::<usize>()
            + self.function_count() * size_of::<Program>()
    }
}
