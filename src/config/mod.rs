//! The settings, and the table of directives that reads and shows them.
//!
//! One row per directive feeds the file parser, the flags, `--help`, `CONFIG` and the reference
//! page. This module only holds values; the engine makes a changed one take effect.

mod directive;
mod file;
pub mod sections;
mod source;
pub mod syntax;
mod title;

pub use self::directive::Directive;
pub use self::file::{Defaults, Loader, OwnedLines, decode, rewrite};
pub use self::source::{Line, Place, Source};

macro_rules! config {
    ($($name:ident: $section:ident),* $(,)?) => {
        #[derive(Clone, Debug, Default)]
        pub struct Config {
            $(pub $name: sections::$name::$section,)*
            pub source: Source,
        }

        /// Each section's title and its directives.
        pub const SECTIONS: &[(&str, &[Directive])] =
            &[$((stringify!($section), sections::$name::DIRECTIVES)),*];
    };
}

config! {
    general: General,
    network: Network,
    tls: Tls,
    security: Security,
    memory: Memory,
    encoding: Encoding,
    persistence: Persistence,
    replication: Replication,
    cluster: Cluster,
    scripting: Scripting,
    monitoring: Monitoring,
    debugging: Debugging,
    foreign: Foreign,
}

pub fn directives() -> impl Iterator<Item = &'static Directive> {
    SECTIONS.iter().flat_map(|(_, directives)| *directives)
}

/// The directive with this name or alias, in any case.
pub fn find(name: &[u8]) -> Option<&'static Directive> {
    directives().find(|directive| {
        directive.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name))
    })
}

/// Whether the values on a line that starts with `name` may hold a secret.
pub fn holds_secret(name: &[u8]) -> bool {
    let is_named = |known: &str| known.as_bytes().eq_ignore_ascii_case(name);
    find(name).is_some_and(|directive| directive.traits.secret)
        || SECRET_LINES.into_iter().any(is_named)
}

/// The lines outside the table that may hold a secret.
const SECRET_LINES: [&str; 3] = ["user", "rename-command", "sentinel"];
