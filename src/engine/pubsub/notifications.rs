//! The channels and messages of keyspace notifications.

use super::PubSub;
use crate::config::sections::monitoring::Notify;
use crate::engine::Core;
use crate::keyspace::Change;
use crate::pubsub::Topic;
use crate::resp::Words;
use crate::text::number::Text;

impl PubSub {
    /// Announces a change to a key, as far as `notify-keyspace-events` asks for it.
    pub fn notify(&self, core: &mut Core, key: &[u8], change: Change, fields: Words<'_>) {
        let wanted = core.config.monitoring.notify_keyspace_events;
        if !wanted.intersects(change.event.class) || self.subscriptions.is_empty() {
            return;
        }
        let db = Text::int(change.db);
        let event = change.event.name.as_bytes();
        let mut send = |kind: &str, subject: &[u8], message: &[u8]| {
            let channel = [b"__", kind.as_bytes(), b"@", &db, b"__:", subject].concat();
            self.publish(core, Topic::Channel, &channel, message);
        };
        if wanted.contains(Notify::KEYSPACE) {
            send("keyspace", key, event);
        }
        if wanted.contains(Notify::KEYEVENT) {
            send("keyevent", event, key);
        }
        if fields.is_empty() {
            return;
        }
        let list = fields.iter().map(with_length).collect::<Vec<_>>().join(&b',');
        if wanted.contains(Notify::SUBKEYSPACE) {
            send("subkeyspace", key, &[event, &list].join(&b'|'));
        }
        if wanted.contains(Notify::SUBKEYEVENT) {
            send("subkeyevent", event, &[&with_length(key)[..], &list].join(&b'|'));
        }
        // A newline ends the key in this channel's name.
        if wanted.contains(Notify::SUBKEYSPACEITEM) && !key.contains(&b'\n') {
            for field in fields.iter() {
                send("subkeyspaceitem", &[key, field].join(&b'\n'), event);
            }
        }
        if wanted.contains(Notify::SUBKEYSPACEEVENT) {
            send("subkeyspaceevent", &[event, key].join(&b'|'), &list);
        }
    }
}

fn with_length(name: &[u8]) -> Vec<u8> {
    [&Text::int(name.len()), name].join(&b':')
}
