//! Who may connect, and what they may do.

use crate::config::directive::section;
use crate::config::syntax::{Int, LONG_MAX, OneOf, Text, YesNo, choice};

section! {
    security: Security;

    /// While the default user has no password, accept only local clients.
    "protected-mode" => protected_mode: bool = "yes", YesNo;
    /// Password of the default user.
    "requirepass" => requirepass: Vec<u8> = "", Text, secret();
    /// File that holds the users.
    "aclfile" => aclfile: String = "", Text, fixed();
    /// Entries kept in ACL LOG.
    "acllog-max-len" => acllog_max_len: usize = "128", Int(0, LONG_MAX);
    /// Channels that a new user may use.
    "acl-pubsub-default" => acl_pubsub_default: ChannelDefault = "resetchannels", OneOf;
    /// Who may change, with CONFIG SET, the directives that name files.
    "enable-protected-configs" => enable_protected_configs: Audience = "no", OneOf, fixed();
    /// Who may run DEBUG.
    "enable-debug-command" => enable_debug_command: Audience = "no", OneOf, fixed();
    /// Who may load modules.
    "enable-module-command" => enable_module_command: Audience = "no", OneOf, fixed(), inert("there is no module API");
}

choice!(ChannelDefault { All = "allchannels", None = "resetchannels" });

choice!(Audience { Nobody = "no", Everybody = "yes", Local = "local" });

impl Audience {
    pub fn includes(self, is_local: bool) -> bool {
        self == Self::Everybody || (self == Self::Local && is_local)
    }
}
