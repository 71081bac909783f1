//! Where users are kept between runs: `user` lines of the config file, or the ACL file.

use std::fs;

use tracing::warn;

use super::Acl;
use crate::acl::{DEFAULT_USER, User, Users};
use crate::config::{self, Config, OwnedLines};
use crate::engine::Core;
use crate::engine::pubsub::PubSub;
use crate::sys::durable;
use crate::text::words::quote;

impl Acl {
    /// Reads the users, from the config file or the ACL file.
    pub fn load_at_start(&mut self, core: &mut Core, pubsub: &PubSub) -> Result<(), String> {
        let mut users = Users::new();
        for line in core.config.source.lines("user") {
            if !core.config.security.aclfile.is_empty() {
                return Err(
                    line.error("users can be kept in this file or in the aclfile, but not in both")
                );
            }
            let words: Vec<_> = line.args.iter().map(Vec::as_slice).collect();
            self.directory.read_line(&words, &mut users).map_err(|cause| line.error(cause))?;
        }
        self.install_users(core, pubsub, users);
        if !core.config.security.aclfile.is_empty() {
            self.load_file(core, pubsub)
                .map_err(|cause| format!("Aborting startup because of ACL errors: {cause}"))?;
        }
        self.warn_of_overridden_password(&core.config);
        Ok(())
    }

    /// CONFIG REWRITE writes a line for the default user, which a later `requirepass` loses to.
    fn warn_of_overridden_password(&self, config: &Config) {
        let password = &config.security.requirepass;
        let demands_it = |user: &User| {
            !user.needs_no_password() && self.directory.accepts(DEFAULT_USER, password)
        };
        if !password.is_empty() && !self.directory.user(DEFAULT_USER).is_some_and(demands_it) {
            warn!(
                "WARNING: requirepass has no effect, because a `user default` line overrides it."
            );
        }
    }

    /// Replaces all users, or none if any line is wrong.
    pub(super) fn load_file(&mut self, core: &mut Core, pubsub: &PubSub) -> Result<(), String> {
        let path = &core.config.security.aclfile;
        let bytes = fs::read(path)
            .map_err(|error| format!("Error loading ACLs, opening file '{path}': {error}"))?;
        let text = config::decode(bytes).map_err(|cause| format!("{path}: {cause}"))?;
        let mut users = Users::new();
        let mut faults = String::new();
        for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
            let outcome = match &config::syntax::words(line)[..] {
                [] | [[b'#', ..], ..] => Ok(()),
                [keyword, words @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    self.directory.read_line(words, &mut users)
                }
                _ => Err("the line should start with user keyword followed by the username".into()),
            };
            if let Err(cause) = outcome {
                faults += &format!("{path}:{number}: {cause}. ");
            }
        }
        if !faults.is_empty() {
            return Err(faults
                + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed");
        }
        self.install_users(core, pubsub, users);
        Ok(())
    }

    /// A list that leaves out the default user must not leave the server open.
    fn install_users(&mut self, core: &mut Core, pubsub: &PubSub, users: Users) {
        let has_default = users.contains_key(DEFAULT_USER);
        self.directory.replace_users(users);
        if !has_default {
            self.apply_requirepass(core);
        }
        self.users_changed(core, pubsub);
    }

    pub(super) fn save_file(&self, config: &Config) -> Result<(), String> {
        let path = &config.security.aclfile;
        let mut text = self.directory.lines().join(&b'\n');
        text.push(b'\n');
        let temp = format!("{path}.tmp-{}", std::process::id());
        let saved = durable::replace_private(temp.into(), path.as_ref(), &text);
        saved.map_err(|cause| {
            format!(
                "There was an error trying to save the ACLs to {}: {cause}",
                quote(path.as_bytes())
            )
        })
    }

    /// The `user` lines for CONFIG REWRITE.
    pub fn user_lines(&self, config: &Config) -> OwnedLines {
        let lines =
            if config.security.aclfile.is_empty() { self.directory.lines() } else { Vec::new() };
        let arguments = |line: &Vec<u8>| {
            config::syntax::words(line)[1..].iter().map(|word| word.to_vec()).collect()
        };
        OwnedLines { name: "user", lines: lines.iter().map(arguments).collect() }
    }
}
