//! Logs clients in, and keeps them in line with their users.

mod commands;
mod files;
mod gate;

pub(super) use self::commands::COMMANDS;
use super::Engine;
use crate::acl::{Context, DEFAULT_USER, Denial, LogEntry, User};
use crate::client::{ClientId, State};
use crate::command_spec::CommandError;
use crate::config::sections::security::ChannelDefault;
use crate::pubsub::Topic;

/// The most of a key, a user's name or a client's description that the ACL log keeps.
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

    pub(super) fn may_read_key(&self, id: ClientId, key: &[u8]) -> bool {
        self.acl.may_read_key(id, key)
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
        if !self.acl.accepts(name, password) {
            let context =
                if self.running.depth > 1 { Context::Transaction } else { Context::TopLevel };
            self.log_denial(id, None, context, b"AUTH", name);
            return Err(CommandError::coded(
                "WRONGPASS",
                "invalid username-password pair or user is disabled.",
            ));
        }
        self.log_in(id, name);
        self.clients[id].state -= State::UNAUTHENTICATED | State::STRANGER;
        Ok(())
    }

    fn user_of(&self, id: ClientId) -> Option<&User> {
        self.acl.user(self.acl.user_of(id)?)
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
        let shortened = |text: &[u8]| text[..text.len().min(LOGGED_BYTES)].to_vec();
        let now = self.keyspace.now;
        let entry = LogEntry {
            reason,
            context,
            object: shortened(object),
            user: shortened(user),
            client: String::from_utf8_lossy(&shortened(self.describe(id).as_bytes())).into(),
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
            let user = self.user_of(id).filter(|user| self.may_keep_subscriptions(id, user));
            let (may_stay, is_unrestricted) =
                (user.is_some(), user.is_some_and(User::is_unrestricted));
            self.clients[id].state.set(State::RESTRICTED, !is_unrestricted);
            if !may_stay {
                self.kill(id);
            }
        }
    }

    fn may_keep_subscriptions(&self, id: ClientId, user: &User) -> bool {
        Topic::ALL.into_iter().all(|topic| {
            let names = self.subscriptions(topic).names_of(id);
            names.iter().all(|name| user.may_follow(name, topic == Topic::Pattern))
        })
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
