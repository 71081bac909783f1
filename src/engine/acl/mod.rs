//! Logging clients in, and holding their commands to their user's permissions.

mod commands;
mod files;

pub(super) use self::commands::COMMANDS;
use super::Engine;
use crate::acl::{Context, DEFAULT_USER, Denial, LogEntry, User};
use crate::client::{ClientId, State};
use crate::config::sections::security::ChannelDefault;
use crate::pubsub::Topic;
use crate::resp::Words;
use crate::spec::{CommandError, CommandId};

/// The most of a key or a user's name that the ACL log keeps.
const LOGGED_BYTES: usize = 1024;

impl Engine {
    /// Gives a client the login of a new connection: the default user's, if that is open to all.
    pub(super) fn reset_login(&mut self, id: ClientId) {
        self.clients[id].state.set(State::UNAUTHENTICATED, self.acl.needs_login());
        self.log_in(id, DEFAULT_USER);
    }

    /// Has `borrower` act as the user of `lender`.
    #[cold]
    pub(super) fn lend_login(&mut self, lender: ClientId, borrower: ClientId) {
        let name = self.user_name(lender).unwrap_or_default().to_vec();
        self.acl.log_in(borrower, &name);
    }

    pub(super) fn log_out(&mut self, id: ClientId) {
        self.acl.log_out(id);
    }

    /// The server's own clients have no user.
    pub(super) fn user_name(&self, id: ClientId) -> Option<&[u8]> {
        self.acl.user_of(id)
    }

    pub(super) fn has_user(&self, name: &[u8]) -> bool {
        self.acl.user(name).is_some()
    }

    pub(super) fn default_user_needs_no_password(&self) -> bool {
        self.acl.user(DEFAULT_USER).is_some_and(User::needs_no_password)
    }

    fn log_in(&mut self, id: ClientId, name: &[u8]) {
        self.acl.log_in(id, name);
        let is_unrestricted = self.acl.user(name).is_some_and(User::is_unrestricted);
        self.clients[id].state.set(State::RESTRICTED, !is_unrestricted);
    }

    #[inline]
    pub(super) fn must_log_in(&self, id: ClientId) -> bool {
        self.clients[id].is(State::UNAUTHENTICATED) && self.acl.needs_login()
    }

    pub(super) fn authenticate(
        &mut self,
        id: ClientId,
        name: &[u8],
        password: &[u8],
    ) -> Result<(), CommandError> {
        if !self.acl.user(name).is_some_and(|user| user.accepts(password)) {
            let context =
                if self.running.depth > 1 { Context::Transaction } else { Context::TopLevel };
            self.log_denial(id, None, context, b"AUTH", name);
            return Err(CommandError::coded(
                "WRONGPASS",
                "invalid username-password pair or user is disabled.",
            ));
        }
        self.log_in(id, name);
        self.clients[id].state -= State::UNAUTHENTICATED;
        Ok(())
    }

    fn user_of(&self, id: ClientId) -> Option<&User> {
        self.acl.user(self.acl.user_of(id)?)
    }

    /// Whether the client's user may run the command; nothing is logged.
    pub(super) fn denial(
        &self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) -> Option<Denial> {
        let name = self.acl.user_of(id)?;
        self.acl.user(name).map_or(Some(Denial::Command), |user| {
            user.check(command, self.table[command].spec, words).err()
        })
    }

    /// Whether the command may read keys that its words do not name, as SORT does.
    pub(super) fn may_read_any_key(
        &self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) -> bool {
        self.user_of(id)
            .is_none_or(|user| user.may_read_any_key_with(command, self.table[command].spec, words))
    }

    /// The gate. For a command in a script, `id` is the client that called the script.
    #[inline]
    pub(super) fn check_permissions(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        context: Context,
    ) -> Result<(), CommandError> {
        if self.clients[id].is(State::RESTRICTED) {
            self.check_restricted(id, command, words, context)
        } else {
            Ok(())
        }
    }

    fn check_restricted(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        context: Context,
    ) -> Result<(), CommandError> {
        let Some(denial) = self.denial(id, command, words) else { return Ok(()) };
        let (name, user) = (
            self.table[command].spec.name.as_bytes(),
            self.acl.user_of(id).unwrap_or_default().to_vec(),
        );
        let is_queueing = self.clients[id].transaction.is_some();
        let (object, text, change) = match denial {
            Denial::Command => (
                name,
                explain(&user, name, denial, words),
                "no permission to execute the command or subcommand",
            ),
            Denial::Key(index) => (
                &words[index],
                "No permissions to access a key".into(),
                "no permission to touch the specified keys",
            ),
            Denial::Channel(index) => (
                &words[index],
                "No permissions to access a channel".into(),
                "no permission to access one of the channels used as arguments",
            ),
        };
        self.log_denial(
            id,
            Some(denial),
            if is_queueing { Context::Transaction } else { context },
            object,
            &user,
        );
        Err(match context {
            Context::TopLevel => CommandError::coded("NOPERM", text),
            Context::Script => CommandError::quoting("ACL failure in script: ", &text, ""),
            Context::Transaction => CommandError::coded(
                "NOPERM",
                format!(
                    "ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
                     This command is no longer allowed for the following reason: {change}"
                ),
            ),
        })
    }

    /// Without a denial, it is a failed login.
    fn log_denial(
        &mut self,
        id: ClientId,
        denial: Option<Denial>,
        context: Context,
        object: &[u8],
        user: &[u8],
    ) {
        let (kind, reason) = match denial {
            None => (0, "auth"),
            Some(Denial::Command) => (1, "command"),
            Some(Denial::Key(_)) => (2, "key"),
            Some(Denial::Channel(_)) => (3, "channel"),
        };
        self.stats.denials[kind] += 1;
        let ([object, user], now) = (
            [object, user].map(|text| text[..text.len().min(LOGGED_BYTES)].to_vec()),
            self.keyspace.now,
        );
        let entry = LogEntry {
            reason,
            context,
            object,
            user,
            client: self.describe(id),
            number: 0,
            count: 1,
            created: now,
            updated: now,
        };
        self.acl.log.add(entry, self.config.security.acllog_max_len);
    }

    /// Brings clients in line with changed users. One whose user is gone, or who follows a channel
    /// that it no longer may, is closed.
    fn users_changed(&mut self) {
        for id in self.select_clients(|id, _| self.acl.user_of(id).is_some()) {
            let may_stay = |user: &&User| {
                let may_follow = |topic| {
                    self.subscriptions(topic)
                        .names_of(id)
                        .iter()
                        .all(|name| user.may_follow(name, topic == Topic::Pattern))
                };
                Topic::ALL.into_iter().all(may_follow)
            };
            let is_unrestricted = self.user_of(id).filter(may_stay).map(User::is_unrestricted);
            self.clients[id].state.set(State::RESTRICTED, is_unrestricted != Some(true));
            if is_unrestricted.is_none() {
                self.kill(id);
            }
        }
    }

    /// Makes `requirepass` the default user's only password.
    pub(super) fn apply_requirepass(&mut self) {
        let password = &self.config.security.requirepass;
        let rule =
            if password.is_empty() { b"nopass".to_vec() } else { [b">", &password[..]].concat() };
        self.acl.set_user(DEFAULT_USER, &[b"resetpass", &rule]).expect("any password is valid");
    }

    pub(super) fn apply_channel_default(&mut self) {
        self.acl.catalog.all_channels =
            self.config.security.acl_pubsub_default == ChannelDefault::All;
    }
}

/// A denial in full, with the name of the key or channel.
fn explain(user: &[u8], command: &[u8], denial: Denial, words: Words<'_>) -> Vec<u8> {
    let (verb, object, kind) = match denial {
        Denial::Command => ("run", command, "command"),
        Denial::Key(index) => ("access", &words[index], "key"),
        Denial::Channel(index) => ("access", &words[index], "channel"),
    };
    [
        b"User ",
        user,
        b" has no permissions to ",
        verb.as_bytes(),
        b" the '",
        object,
        b"' ",
        kind.as_bytes(),
    ]
    .concat()
}
