//! Where users are kept between runs: `user` lines of the config file, or the ACL file.

use std::fs;

use tracing::warn;

use crate::acl::{DEFAULT_USER, User, Users};
use crate::config::{self, OwnedLines};
use crate::engine::Engine;
use crate::sys::durable;
use crate::text::words::quote;

impl Engine {
    /// Reads the `rename-command` lines and the users, at start-up.
    pub(in crate::engine) fn set_up_access(&mut self) -> Result<(), String> {
        for line in self.config.source.lines("rename-command") {
            let [old, new] = &line.args[..] else {
                return Err(line.error("wrong number of arguments"));
            };
            self.table.rename(old, new).map_err(|cause| line.error(cause))?;
        }
        let mut users = Users::new();
        for line in self.config.source.lines("user") {
            if !self.config.security.aclfile.is_empty() {
                return Err(
                    line.error("users can be kept in this file or in the aclfile, but not in both")
                );
            }
            let words: Vec<_> = line.args.iter().map(Vec::as_slice).collect();
            self.acl.read_line(&words, &mut users).map_err(|cause| line.error(cause))?;
        }
        self.install_users(users);
        if !self.config.security.aclfile.is_empty() {
            self.load_acl_file()
                .map_err(|cause| format!("Aborting startup because of ACL errors: {cause}"))?;
        }
        self.warn_of_overridden_password();
        Ok(())
    }

    /// CONFIG REWRITE writes a line for the default user, which a later `requirepass` loses to.
    fn warn_of_overridden_password(&self) {
        let password = &self.config.security.requirepass;
        let demands_it =
            |user: &User| !user.needs_no_password() && self.acl.accepts(DEFAULT_USER, password);
        if !password.is_empty() && !self.acl.user(DEFAULT_USER).is_some_and(demands_it) {
            warn!(
                "WARNING: requirepass has no effect, because a `user default` line overrides it."
            );
        }
    }

    /// Replaces all users, or none if any line is wrong.
    pub(super) fn load_acl_file(&mut self) -> Result<(), String> {
        let path = &self.config.security.aclfile;
        let bytes = fs::read(path)
            .map_err(|error| format!("Error loading ACLs, opening file '{path}': {error}"))?;
        let text = config::decode(bytes).map_err(|cause| format!("{path}: {cause}"))?;
        let (mut users, mut faults) = (Users::new(), String::new());
        for (line, number) in text.split(|&byte| byte == b'\n').zip(1..) {
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
            let outcome = match &config::syntax::words(line)[..] {
                [] | [[b'#', ..], ..] => Ok(()),
                [keyword, words @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    self.acl.read_line(words, &mut users)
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
        self.install_users(users);
        Ok(())
    }

    /// A list that leaves out the default user must not leave the server open.
    fn install_users(&mut self, users: Users) {
        let has_default = users.contains_key(DEFAULT_USER);
        self.acl.replace_users(users);
        if !has_default {
            self.apply_requirepass();
        }
        self.users_changed();
    }

    pub(super) fn save_acl_file(&mut self) -> Result<(), String> {
        let path = &self.config.security.aclfile;
        let mut text = self.acl.lines().join(&b'\n');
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
    pub(in crate::engine) fn user_lines(&self) -> OwnedLines {
        let lines =
            if self.config.security.aclfile.is_empty() { self.acl.lines() } else { Vec::new() };
        let arguments = |line: &Vec<u8>| {
            config::syntax::words(line)[1..].iter().map(|word| word.to_vec()).collect()
        };
        OwnedLines { name: "user", lines: lines.iter().map(arguments).collect() }
    }
}
