//! Holds a client's commands to its user's permissions, and logs what is denied.

use super::Acl;
use crate::acl::{Context, Denial, LogEntry};
use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, CommandId};
use crate::engine::Core;
use crate::resp::Words;

/// The most of a key, a user's name or a client's description that the ACL log keeps.
const LOGGED_BYTES: usize = 1024;

/// A command that its client's user may not run.
pub struct Denied<'a> {
    id: ClientId,
    command: CommandId,
    words: Words<'a>,
    context: Context,
    denial: Denial,
}

/// What the ACL log keeps of a denial, or of a failed login if there is none.
struct Attempt<'a> {
    denial: Option<Denial>,
    context: Context,
    object: &'a [u8],
    user: &'a [u8],
    client: &'a str,
}

impl Acl {
    /// Why the client's user may not run the command, if it may not. Nothing is logged.
    pub fn denial<'a>(
        &self,
        core: &Core,
        id: ClientId,
        command: CommandId,
        words: Words<'a>,
        context: Context,
    ) -> Option<Denied<'a>> {
        if !core.clients[id].is(State::RESTRICTED) {
            return None;
        }
        let denial = match self.directory.user(self.directory.user_of(id)?) {
            Some(user) => user.check(command, core.spec(command), words).err()?,
            None => Denial::Command,
        };
        Some(Denied { id, command, words, context, denial })
    }

    /// Whether the command may read keys that its words do not name, as SORT does.
    pub fn may_read_any_key(
        &self,
        core: &Core,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) -> bool {
        let user = self.user_of(id);
        user.is_none_or(|user| user.may_read_any_key_with(command, core.spec(command), words))
    }

    /// Logs a denial, with the `client`'s description, and returns the error for it.
    #[cold]
    pub fn refuse(&mut self, core: &mut Core, denied: Denied<'_>, client: &str) -> CommandError {
        let Denied { id, command, words, context, denial } = denied;
        let name = core.spec(command).name.as_bytes();
        let user = self.directory.user_of(id).unwrap_or_default().to_vec();
        // A client is not told which key or channel it was; only the log is.
        let (object, text) = match denial {
            Denial::Command => (name, explain(&user, name, denial, words)),
            Denial::Key(index) => (&words[index], "No permissions to access a key".into()),
            Denial::Channel(index) => (&words[index], "No permissions to access a channel".into()),
        };
        let is_queueing = core.clients[id].transaction.is_some();
        let logged = if is_queueing { Context::Transaction } else { context };
        self.log(
            core,
            Attempt { denial: Some(denial), context: logged, object, user: &user, client },
        );
        match context {
            Context::TopLevel => CommandError::coded("NOPERM", text),
            Context::Script => CommandError::quoting("ACL failure in script: ", &text, ""),
            Context::Transaction => revoked(denial),
        }
    }

    /// Logs a failed login, with the `client`'s description, and returns the error for it.
    pub fn refuse_login(&mut self, core: &mut Core, user: &[u8], client: &str) -> CommandError {
        let context = if core.running.depth > 1 { Context::Transaction } else { Context::TopLevel };
        self.log(core, Attempt { denial: None, context, object: b"AUTH", user, client });
        CommandError::coded("WRONGPASS", "invalid username-password pair or user is disabled.")
    }

    fn log(&mut self, core: &mut Core, attempt: Attempt<'_>) {
        let (kind, reason) = match attempt.denial {
            None => (0, "auth"),
            Some(Denial::Command) => (1, "command"),
            Some(Denial::Key(_)) => (2, "key"),
            Some(Denial::Channel(_)) => (3, "channel"),
        };
        core.stats.denials[kind] += 1;
        let shortened = |text: &[u8]| text[..text.len().min(LOGGED_BYTES)].to_vec();
        let entry = LogEntry {
            reason,
            context: attempt.context,
            object: shortened(attempt.object),
            user: shortened(attempt.user),
            client: String::from_utf8_lossy(&shortened(attempt.client.as_bytes())).into(),
            number: 0,
            count: 1,
            created: core.now(),
            updated: core.now(),
        };
        self.directory.log.add(entry, core.config.security.acllog_max_len);
    }
}

/// The error for a command that was allowed when it was queued.
fn revoked(denial: Denial) -> CommandError {
    let reason = match denial {
        Denial::Command => "no permission to execute the command or subcommand",
        Denial::Key(_) => "no permission to touch the specified keys",
        Denial::Channel(_) => "no permission to access one of the channels used as arguments",
    };
    let text = format!(
        "ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
         This command is no longer allowed for the following reason: {reason}"
    );
    CommandError::coded("NOPERM", text)
}

/// A denial in full, with the name of the key or channel.
pub fn explain(user: &[u8], command: &[u8], denial: Denial, words: Words<'_>) -> Vec<u8> {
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
