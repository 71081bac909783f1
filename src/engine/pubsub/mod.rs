//! Delivers publications and keyspace notifications to their subscribers.

mod commands;

use std::mem;

pub(super) use self::commands::COMMANDS;
use super::Engine;
use super::server::InfoText;
use crate::client::{ClientId, Interests, State};
use crate::config::sections::monitoring::Notify;
use crate::keyspace::Change;
use crate::pubsub::Topic;
use crate::resp::Reply;
use crate::text::number::Text;

impl Engine {
    pub(super) fn subscriptions(&self, topic: Topic) -> &Interests {
        self.pubsub.of(topic)
    }

    /// Whether changes to keys are announced, and anybody could hear of them.
    #[inline]
    pub(super) fn is_notifying(&self) -> bool {
        let wanted = self.config.monitoring.notify_keyspace_events;
        wanted.intersects(Notify::KEYSPACE | Notify::KEYEVENT) && !self.pubsub.is_empty()
    }

    /// Announces a change to a key, as far as `notify-keyspace-events` asks for it.
    pub(super) fn notify(&mut self, key: &[u8], Change { db, event, .. }: Change) {
        let wanted = self.config.monitoring.notify_keyspace_events;
        if !wanted.intersects(event.class) || self.pubsub.is_empty() {
            return;
        }
        let (db, event) = (Text::int(db), event.name.as_bytes());
        if wanted.contains(Notify::KEYSPACE) {
            self.publish(Topic::Channel, &[b"__keyspace@", &*db, b"__:", key].concat(), event);
        }
        if wanted.contains(Notify::KEYEVENT) {
            self.publish(Topic::Channel, &[b"__keyevent@", &*db, b"__:", event].concat(), key);
        }
    }

    /// Sends a message to this server's subscribers, and tells how many there were.
    pub(super) fn publish(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
        let pubsub = mem::take(&mut self.pubsub);
        let receivers = pubsub.route(topic, channel, payload, |id, message| {
            self.push(id, message.encoded(self.clients[id].protocol));
        });
        self.pubsub = pubsub;
        receivers
    }

    /// Ends a client's subscriptions without telling it.
    pub(super) fn unsubscribe_all(&mut self, id: ClientId) {
        self.pubsub.remove_client(id);
        self.clients[id].state -= State::SUBSCRIBED;
    }

    /// Ends the subscriptions to some shard channels, and tells the subscribers.
    pub(super) fn close_shard_channels(&mut self, is_closed: impl Fn(&[u8]) -> bool) {
        let channels = self.pubsub.of(Topic::Shard);
        let ended: Vec<_> = channels
            .names()
            .filter(|name| is_closed(name))
            .flat_map(|name| channels.clients(name).map(|id| (id, name.to_vec())))
            .collect();
        for (id, name) in ended {
            self.pubsub.of_mut(Topic::Shard).remove(id, &name);
            let message = self.subscription_changed(id, Topic::Shard, "unsubscribe", Some(&name));
            self.push(id, &message.into());
        }
    }

    /// Brings a client's state in line with its subscriptions, and returns the confirmation for it.
    fn subscription_changed(
        &mut self,
        id: ClientId,
        topic: Topic,
        action: &str,
        name: Option<&[u8]>,
    ) -> Vec<u8> {
        self.clients[id].state.set(State::SUBSCRIBED, self.pubsub.is_subscribed(id));
        self.refresh_consumers();
        let prefix = match topic {
            Topic::Channel => "",
            Topic::Pattern => "p",
            Topic::Shard => "s",
        };
        let mut message = Vec::new();
        let mut out = Reply::new(&mut message, self.clients[id].protocol);
        out.push(3);
        out.bulk([prefix, action].concat());
        out.bulk_or_null(name);
        out.count(self.pubsub.count_for(id, topic));
        message
    }

    pub(super) fn report_subscriptions(&self, report: &mut InfoText) {
        let count = |topic| self.pubsub.of(topic).name_count();
        report.field("pubsub_channels", count(Topic::Channel));
        report.field("pubsub_patterns", count(Topic::Pattern));
        report.field("pubsubshard_channels", count(Topic::Shard));
    }
}
