//! Delivers publications and keyspace notifications to their subscribers.

mod commands;
mod notifications;

pub(super) use self::commands::COMMANDS;
use super::core::{Core, InfoText};
use crate::client::{ClientId, State};
use crate::config::Config;
use crate::config::sections::monitoring::Notify;
use crate::pubsub::{Subscriptions, Topic};
use crate::resp::Reply;

#[derive(Default)]
pub struct PubSub {
    pub subscriptions: Subscriptions,
}

impl PubSub {
    /// Whether changes to keys are announced, and anybody could hear of them.
    #[inline]
    pub fn is_notifying(&self, config: &Config) -> bool {
        let wanted = config.monitoring.notify_keyspace_events;
        wanted.intersects(Notify::KEYSPACE | Notify::KEYEVENT | Notify::FIELDS)
            && !self.subscriptions.is_empty()
    }

    /// Sends a message to this server's subscribers, and tells how many there were.
    pub fn publish(&self, core: &mut Core, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
        self.subscriptions.route(topic, channel, payload, |id, message| {
            core.push(id, message.encoded(core.clients[id].protocol));
        })
    }

    /// Ends a client's subscriptions without telling it.
    pub fn unsubscribe_all(&mut self, core: &mut Core, id: ClientId) {
        self.subscriptions.remove_client(id);
        core.clients[id].state -= State::SUBSCRIBED;
    }

    /// Ends the subscriptions to some shard channels, and tells the subscribers.
    pub fn close_shard_channels(&mut self, core: &mut Core, is_closed: impl Fn(&[u8]) -> bool) {
        let channels = self.subscriptions.of(Topic::Shard);
        let ended: Vec<_> = channels
            .names()
            .filter(|name| is_closed(name))
            .flat_map(|name| channels.clients(name).map(|id| (id, name.to_vec())))
            .collect();
        for (id, name) in ended {
            self.subscriptions.of_mut(Topic::Shard).remove(id, &name);
            let message = self.confirm(core, id, Topic::Shard, "unsubscribe", Some(&name));
            core.push(id, &message.into());
        }
    }

    /// Brings a client's state in line with its subscriptions, and returns the confirmation for it.
    fn confirm(
        &self,
        core: &mut Core,
        id: ClientId,
        topic: Topic,
        action: &str,
        name: Option<&[u8]>,
    ) -> Vec<u8> {
        let client = &mut core.clients[id];
        client.state.set(State::SUBSCRIBED, self.subscriptions.is_subscribed(id));
        let prefix = match topic {
            Topic::Channel => "",
            Topic::Pattern => "p",
            Topic::Shard => "s",
        };
        let mut message = Vec::new();
        let mut out = Reply::new(&mut message, client.protocol);
        out.push(3);
        out.bulk([prefix, action].concat());
        out.bulk_or_null(name);
        out.count(self.subscriptions.count_for(id, topic));
        message
    }

    pub fn report(&self, info: &mut InfoText) {
        let count = |topic| self.subscriptions.of(topic).name_count();
        info.field("pubsub_channels", count(Topic::Channel));
        info.field("pubsub_patterns", count(Topic::Pattern));
        info.field("pubsubshard_channels", count(Topic::Shard));
    }
}
