//! Users, their passwords and what they may do, and which client is logged in as whom.

mod log;
mod selector;
mod user;

use std::collections::BTreeMap;

use slotmap::SecondaryMap;

pub use self::log::{Context, Log, LogEntry};
pub use self::selector::{Denial, Selector, category_named};
pub use self::user::User;
use crate::client::ClientId;
use crate::command_spec::Spec;

pub const DEFAULT_USER: &[u8] = b"default";

pub const INVALID_NAME: &str = "Usernames can't contain spaces or null characters";

pub type Users = BTreeMap<Box<[u8]>, User>;

/// Why a rule was refused, in Redis's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    NestedFirstArgument,
    #[error("Unmatched parenthesis in acl selector")]
    UnmatchedParenthesis,
}

/// The commands and defaults that ACL rules are interpreted with.
pub struct Catalog {
    /// Every command, by its id.
    pub commands: Vec<&'static Spec>,
    /// Whether a new user or selector may use every channel.
    pub all_channels: bool,
}

pub struct Directory {
    pub catalog: Catalog,
    /// Always holds the default user.
    users: Users,
    /// A client that is not in here is the server's own, and may do anything.
    sessions: SecondaryMap<ClientId, Box<[u8]>>,
    pub log: Log,
}

impl Directory {
    pub fn new(catalog: Catalog) -> Self {
        let mut acl = Self {
            catalog,
            users: Users::new(),
            sessions: SecondaryMap::new(),
            log: Log::default(),
        };
        acl.replace_users(Users::new());
        acl
    }

    pub fn users(&self) -> &Users {
        &self.users
    }

    pub fn user(&self, name: &[u8]) -> Option<&User> {
        self.users.get(name)
    }

    /// Whether a new connection must log in before it can do anything.
    pub fn needs_login(&self) -> bool {
        !self.users[DEFAULT_USER].is_open()
    }

    /// Hashes the password even for an unknown name, so that the time taken reveals no names.
    pub fn accepts(&self, name: &[u8], password: &[u8]) -> bool {
        let given = std::hint::black_box(user::digest(password));
        self.user(name).is_some_and(|user| user.accepts(&given))
    }

    /// Applies all of the rules or none. An error names the rule that was refused.
    pub fn set_user(&mut self, name: &[u8], rules: &[&[u8]]) -> Result<(), (Vec<u8>, RuleError)> {
        let user = self.user(name).cloned().unwrap_or_else(|| User::new(&self.catalog));
        self.users.insert(name.into(), user.with_rules(rules, &self.catalog)?);
        Ok(())
    }

    pub fn remove_user(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.users.remove(name).is_some()
    }

    /// Replaces all users. If `users` lacks the default user, one is added that may do anything
    /// without a password.
    pub fn replace_users(&mut self, mut users: Users) {
        users.entry(DEFAULT_USER.into()).or_insert_with(|| User::superuser(&self.catalog));
        self.users = users;
    }

    /// Reads the words of one `user` line, after that word, into `users`.
    pub fn read_line(&self, words: &[&[u8]], users: &mut Users) -> Result<(), String> {
        let (&name, rules) = words.split_first().ok_or("the user has no name")?;
        if !is_valid_name(name) {
            return Err(INVALID_NAME.into());
        }
        let user = User::new(&self.catalog)
            .with_rules(rules, &self.catalog)
            .or_else(|fault| User::from_description(rules, &self.catalog).ok_or(fault))
            .map_err(|(rule, error)| match error {
                // Only an unknown name is quoted: any other bad rule could be a mistyped password.
                RuleError::UnknownName => {
                    format!("Error in applying operation '{}': {error}", rule.escape_ascii())
                }
                _ => error.to_string(),
            })?;
        match users.insert(name.into(), user) {
            Some(_) => Err(format!("Duplicate user '{}' found", name.escape_ascii())),
            None => Ok(()),
        }
    }

    /// Each user as a line of an ACL file.
    pub fn lines(&self) -> Vec<Vec<u8>> {
        self.users
            .iter()
            .map(|(name, user)| [b"user ", &**name, b" ", &user.describe()].concat())
            .collect()
    }

    pub fn log_in(&mut self, client: ClientId, name: &[u8]) {
        self.sessions.insert(client, name.into());
    }

    pub fn log_out(&mut self, client: ClientId) {
        self.sessions.remove(client);
    }

    pub fn user_of(&self, client: ClientId) -> Option<&[u8]> {
        self.sessions.get(client).map(|name| &**name)
    }

    /// Whether the client's user may read this key with some command, and so may learn its name.
    pub fn may_read_key(&self, client: ClientId, key: &[u8]) -> bool {
        self.user_of(client)
            .is_none_or(|name| self.user(name).is_some_and(|user| user.may_read_key(key)))
    }
}

/// A name or pattern must stay one word in a file.
pub fn is_valid_name(name: &[u8]) -> bool {
    !name.iter().any(|byte| byte.is_ascii_whitespace() || b"\0\x0B".contains(byte))
}
