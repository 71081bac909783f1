//! Logs clients in, and keeps them in line with their users.

mod commands;
mod files;
mod gate;

pub(super) use self::commands::COMMANDS;
use super::Core;
use super::pubsub::PubSub;
use crate::acl::{Catalog, DEFAULT_USER, Directory, User};
use crate::client::{ClientId, State};
use crate::config::Config;
use crate::config::sections::security::ChannelDefault;
use crate::pubsub::Topic;

pub struct Acl {
    pub directory: Directory,
}

impl Acl {
    pub fn new(core: &mut Core) -> Self {
        let commands = core.table.iter().map(|(_, row)| row.spec).collect();
        let mut acl = Self { directory: Directory::new(Catalog { commands, all_channels: false }) };
        acl.apply_channel_default(&core.config);
        acl.apply_requirepass(core);
        acl
    }

    /// Gives a new connection its login.
    pub fn welcome(&mut self, core: &mut Core, id: ClientId) {
        self.reset_login(core, id);
        core.clients[id].state.set(State::STRANGER, self.directory.needs_login());
    }

    /// Gives a client the default user's login, if that is open to all.
    pub fn reset_login(&mut self, core: &mut Core, id: ClientId) {
        core.clients[id].state.set(State::UNAUTHENTICATED, self.directory.needs_login());
        self.log_in(core, id, DEFAULT_USER);
    }

    /// Has `borrower` act as the user of `lender`.
    #[cold]
    pub fn lend_login(&mut self, lender: ClientId, borrower: ClientId) {
        let name = self.directory.user_of(lender).unwrap_or_default().to_vec();
        self.directory.log_in(borrower, &name);
    }

    pub fn default_user_needs_no_password(&self) -> bool {
        self.directory.user(DEFAULT_USER).is_some_and(User::needs_no_password)
    }

    fn log_in(&mut self, core: &mut Core, id: ClientId, name: &[u8]) {
        self.directory.log_in(id, name);
        let is_unrestricted = self.directory.user(name).is_some_and(User::is_unrestricted);
        core.clients[id].state.set(State::RESTRICTED, !is_unrestricted);
    }

    #[inline]
    pub fn must_log_in(&self, core: &Core, id: ClientId) -> bool {
        core.clients[id].is(State::UNAUTHENTICATED) && self.directory.needs_login()
    }

    /// Tells whether the password was right.
    pub fn authenticate(
        &mut self,
        core: &mut Core,
        id: ClientId,
        name: &[u8],
        password: &[u8],
    ) -> bool {
        let is_accepted = self.directory.accepts(name, password);
        if is_accepted {
            self.log_in(core, id, name);
            core.clients[id].state -= State::UNAUTHENTICATED | State::STRANGER;
        }
        is_accepted
    }

    fn user_of(&self, id: ClientId) -> Option<&User> {
        self.directory.user(self.directory.user_of(id)?)
    }

    /// Brings clients in line with changed users. One whose user is gone, or who follows a channel
    /// that it no longer may, is closed.
    fn users_changed(&self, core: &mut Core, pubsub: &PubSub) {
        for id in core.select_clients(|id, _| self.directory.user_of(id).is_some()) {
            let user = self.user_of(id).filter(|user| may_keep_subscriptions(pubsub, id, user));
            let is_unrestricted = user.is_some_and(User::is_unrestricted);
            core.clients[id].state.set(State::RESTRICTED, !is_unrestricted);
            if user.is_none() {
                core.kill(id);
            }
        }
        self.review_strangers(core);
    }

    /// Clients that have not logged in are strangers for as long as they would have to.
    fn review_strangers(&self, core: &mut Core) {
        for id in core.select_clients(|_, client| client.is(State::UNAUTHENTICATED)) {
            core.clients[id].state.set(State::STRANGER, self.directory.needs_login());
        }
    }

    /// Makes `requirepass` the default user's only password.
    pub fn apply_requirepass(&mut self, core: &mut Core) {
        let password = &core.config.security.requirepass;
        let rule =
            if password.is_empty() { b"nopass".to_vec() } else { [b">", &password[..]].concat() };
        let rules = [b"resetpass", &rule[..]];
        self.directory.set_user(DEFAULT_USER, &rules).expect("any password is valid");
        self.review_strangers(core);
    }

    pub fn apply_channel_default(&mut self, config: &Config) {
        self.directory.catalog.all_channels =
            config.security.acl_pubsub_default == ChannelDefault::All;
    }
}

fn may_keep_subscriptions(pubsub: &PubSub, id: ClientId, user: &User) -> bool {
    Topic::ALL.into_iter().all(|topic| {
        let names = pubsub.subscriptions.of(topic).names_of(id);
        names.iter().all(|name| user.may_follow(name, topic == Topic::Pattern))
    })
}
