//! Holds a client's commands to its user's permissions.

use crate::acl::{Context, Denial};
use crate::client::{ClientId, State};
use crate::command_spec::{CommandError, CommandId};
use crate::engine::Engine;
use crate::resp::Words;

impl Engine {
    /// Whether the client's user may run the command; nothing is logged.
    pub(in crate::engine) fn is_permitted(
        &self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) -> bool {
        self.denial(id, command, words).is_none()
    }

    fn denial(&self, id: ClientId, command: CommandId, words: Words<'_>) -> Option<Denial> {
        let name = self.acl.user_of(id)?;
        self.acl.user(name).map_or(Some(Denial::Command), |user| {
            user.check(command, self.table[command].spec, words).err()
        })
    }

    /// Whether the command may read keys that its words do not name, as SORT does.
    pub(in crate::engine) fn may_read_any_key(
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
    pub(in crate::engine) fn check_permissions(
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
        let name = self.table[command].spec.name.as_bytes();
        let user = self.user_name(id).unwrap_or_default().to_vec();
        // A client is not told which key or channel it was; only the log is.
        let (object, text) = match denial {
            Denial::Command => (name, explain(&user, name, denial, words)),
            Denial::Key(index) => (&words[index], "No permissions to access a key".into()),
            Denial::Channel(index) => (&words[index], "No permissions to access a channel".into()),
        };
        let is_queueing = self.clients[id].transaction.is_some();
        let logged = if is_queueing { Context::Transaction } else { context };
        self.log_denial(id, Some(denial), logged, object, &user);
        Err(match context {
            Context::TopLevel => CommandError::coded("NOPERM", text),
            Context::Script => CommandError::quoting("ACL failure in script: ", &text, ""),
            Context::Transaction => revoked(denial),
        })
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
