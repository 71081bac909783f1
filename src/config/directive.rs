//! One row of the directive table, and the macro that declares a section of rows.

use super::Config;

#[derive(Debug)]
pub struct Directive {
    pub name: &'static str,
    pub help: &'static str,
    pub default: &'static str,
    pub traits: Traits,
    /// Changes the setting, or says what is wrong with the value in Redis's words.
    pub set: fn(&mut Config, &[u8]) -> Result<(), String>,
    pub get: fn(&Config) -> Vec<u8>,
}

impl Directive {
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.traits.alias)
    }

    /// What to log when a directive without effect is set.
    pub fn inert_notice(&self) -> Option<String> {
        self.traits
            .inert
            .map(|reason| format!("The directive '{}' has no effect: {reason}", self.name))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Traits {
    pub alias: Option<&'static str>,
    /// Can be set only at start-up.
    pub fixed: bool,
    /// `CONFIG SET` needs `enable-protected-configs`.
    pub protected: bool,
    /// `CONFIG SET` is refused while data is loading.
    pub steady: bool,
    /// Kept out of logs, `MONITOR` and the slow log.
    pub secret: bool,
    /// `CONFIG GET` shows it only when asked by its exact name.
    pub hidden: bool,
    /// The value is several words, which `set` gets joined by spaces.
    pub words: bool,
    /// Accepted so that Redis's files load, but without effect, for this reason.
    pub inert: Option<&'static str>,
}

impl Traits {
    pub const PLAIN: Self = Self {
        alias: None,
        fixed: false,
        protected: false,
        steady: false,
        secret: false,
        hidden: false,
        words: false,
        inert: None,
    };

    pub const fn alias(self, name: &'static str) -> Self {
        Self { alias: Some(name), ..self }
    }

    pub const fn fixed(self) -> Self {
        Self { fixed: true, ..self }
    }

    pub const fn protected(self) -> Self {
        Self { protected: true, ..self }
    }

    pub const fn steady(self) -> Self {
        Self { steady: true, ..self }
    }

    pub const fn secret(self) -> Self {
        Self { secret: true, ..self }
    }

    pub const fn hidden(self) -> Self {
        Self { hidden: true, ..self }
    }

    pub const fn words(self) -> Self {
        Self { words: true, ..self }
    }

    pub const fn inert(self, reason: &'static str) -> Self {
        Self { inert: Some(reason), ..self }
    }
}

/// Declares a section's struct, its defaults and its `DIRECTIVES`. A row is its help, then
/// `"name" => field: Type = "default", Syntax, trait(), ...;`.
macro_rules! section {
    (
        $member:ident: $section:ident;
        $(
            $(#[doc = $help:literal])+
            $name:literal => $field:ident: $type:ty = $default:literal, $syntax:expr
            $(, $trait:ident($($argument:expr)?))*;
        )*
    ) => {
        #[derive(Clone, Debug, PartialEq)]
        pub struct $section {
            $($(#[doc = $help])+ pub $field: $type,)*
        }

        impl Default for $section {
            fn default() -> Self {
                Self { $($field: $crate::config::syntax::default_of(&$syntax, $default),)* }
            }
        }

        pub const DIRECTIVES: &[$crate::config::Directive] = &[$($crate::config::Directive {
            name: $name,
            help: concat!($($help),+).trim_ascii_start(),
            default: $default,
            traits: $crate::config::directive::Traits::PLAIN $(.$trait($($argument)?))*,
            set: |config, text| $crate::config::syntax::Syntax::set(&$syntax, &mut config.$member.$field, text),
            get: |config| $crate::config::syntax::Syntax::show(&$syntax, &config.$member.$field),
        }),*];
    };
}

pub(super) use section;
