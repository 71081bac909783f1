//! The options of one monitored master, as the file and `SENTINEL SET` give them.

use std::collections::BTreeMap;

use super::ScriptCheck;
use super::settings::Timing;
use crate::sys::clock::Millis;
use crate::text::number;

/// An empty text is unset.
#[derive(Clone, PartialEq, Eq)]
pub struct Options {
    pub quorum: i64,
    pub down_after: Millis,
    pub failover_timeout: Millis,
    pub parallel_syncs: i64,
    /// How long a restarted master may take to load; zero is for ever.
    pub reboot_down_after: Millis,
    pub notification_script: Vec<u8>,
    pub reconfig_script: Vec<u8>,
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    /// What the servers call a command, by its usual name in upper case.
    pub renamed: BTreeMap<Vec<u8>, Vec<u8>>,
}

pub enum Fault<'a> {
    /// No such option, or too few values.
    Unknown,
    /// The value, and what was expected in its place.
    Invalid(&'a [u8], &'static str),
    Script(&'static str),
}

/// An option's name in lower case, and as Redis spells it, which Valkey reads too.
pub fn usual_name(name: &[u8]) -> Vec<u8> {
    if name.eq_ignore_ascii_case(b"primary-reboot-down-after-period") {
        return b"master-reboot-down-after-period".into();
    }
    name.to_ascii_lowercase()
}

impl Options {
    pub fn new(quorum: i64, timing: &Timing) -> Self {
        Self {
            quorum,
            down_after: timing.down_after,
            failover_timeout: timing.failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: 0,
            notification_script: Vec::new(),
            reconfig_script: Vec::new(),
            user: Vec::new(),
            password: Vec::new(),
            renamed: BTreeMap::new(),
        }
    }

    /// Sets the option with this lower-case name from the first of `values`, and tells how many it
    /// took.
    pub fn set<'a>(
        &mut self,
        name: &[u8],
        values: &[&'a [u8]],
        can_run: ScriptCheck,
    ) -> Result<usize, Fault<'a>> {
        let &value = values.first().ok_or(Fault::Unknown)?;
        let at_least = |least, expected| {
            let number = number::parse_int(value).filter(|&number| number >= least);
            number.ok_or(Fault::Invalid(value, expected))
        };
        let positive = || at_least(1, "a whole number above zero");
        let script = |error| {
            if value.is_empty() || can_run(value) {
                Ok(value.to_vec())
            } else {
                Err(Fault::Script(error))
            }
        };
        match name {
            b"quorum" => self.quorum = positive()?,
            b"down-after-milliseconds" => self.down_after = positive()?,
            b"failover-timeout" => self.failover_timeout = positive()?,
            b"parallel-syncs" => self.parallel_syncs = positive()?,
            b"master-reboot-down-after-period" => {
                self.reboot_down_after = at_least(0, "a whole number that is not negative")?;
            }
            b"notification-script" => {
                self.notification_script =
                    script("Notification script seems non existing or non executable")?;
            }
            b"client-reconfig-script" => {
                self.reconfig_script =
                    script("Client reconfiguration script seems non existing or non executable")?;
            }
            b"auth-user" => self.user = value.into(),
            b"auth-pass" => self.password = value.into(),
            b"rename-command" => {
                return self.rename(value, values.get(1).ok_or(Fault::Unknown)?).map(|()| 2);
            }
            _ => return Err(Fault::Unknown),
        }
        Ok(1)
    }

    fn rename(&mut self, usual: &[u8], new: &[u8]) -> Result<(), Fault<'static>> {
        if usual.is_empty() || new.is_empty() {
            return Err(Fault::Invalid(b"", "the name of a command"));
        }
        if usual.eq_ignore_ascii_case(new) {
            self.renamed.remove(&usual.to_ascii_uppercase());
        } else {
            self.renamed.insert(usual.to_ascii_uppercase(), new.into());
        }
        Ok(())
    }

    /// The options with one value, apart from the quorum.
    pub fn pairs(&self) -> [(&'static str, Vec<u8>); 8] {
        let number = |number: i64| number.to_string().into_bytes();
        [
            ("down-after-milliseconds", number(self.down_after)),
            ("failover-timeout", number(self.failover_timeout)),
            ("parallel-syncs", number(self.parallel_syncs)),
            ("master-reboot-down-after-period", number(self.reboot_down_after)),
            ("notification-script", self.notification_script.clone()),
            ("client-reconfig-script", self.reconfig_script.clone()),
            ("auth-user", self.user.clone()),
            ("auth-pass", self.password.clone()),
        ]
    }
}
