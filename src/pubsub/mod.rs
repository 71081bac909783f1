//! Subscriptions, and the messages that a publication becomes.

use bytes::Bytes;

use crate::client::{ClientId, Interests};
use crate::resp::{Protocol, Reply};
use crate::text::glob;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    /// A channel that lives in one hash slot.
    Shard,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];
}

#[derive(Default)]
pub struct Subscriptions([Interests; 3]);

impl Subscriptions {
    pub fn of(&self, topic: Topic) -> &Interests {
        &self.0[topic as usize]
    }

    pub fn of_mut(&mut self, topic: Topic) -> &mut Interests {
        &mut self.0[topic as usize]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(Interests::is_empty)
    }

    pub fn is_subscribed(&self, client: ClientId) -> bool {
        self.0.iter().any(|interests| interests.count_of(client) > 0)
    }

    /// The subscription count in a (un)subscribe reply. Shard channels are counted separately.
    pub fn count_for(&self, client: ClientId, topic: Topic) -> usize {
        match topic {
            Topic::Shard => self.of(topic).count_of(client),
            _ => {
                self.of(Topic::Channel).count_of(client) + self.of(Topic::Pattern).count_of(client)
            }
        }
    }

    pub fn remove_client(&mut self, client: ClientId) {
        for interests in self.0.iter_mut() {
            interests.remove_client(client);
        }
    }

    /// Hands each receiver of a publication its message, and tells how many there were.
    pub fn route(
        &self,
        topic: Topic,
        channel: &[u8],
        payload: &[u8],
        mut deliver: impl FnMut(ClientId, &mut Message<'_>),
    ) -> usize {
        let mut receivers = 0;
        let mut send = |topic, name: &[u8], parts: &[&[u8]]| {
            let mut message = Message::new(parts);
            for client in self.of(topic).clients(name) {
                deliver(client, &mut message);
                receivers += 1;
            }
        };
        if topic == Topic::Shard {
            send(topic, channel, &[b"smessage", channel, payload]);
        } else {
            send(topic, channel, &[b"message", channel, payload]);
            for pattern in
                self.of(Topic::Pattern).names().filter(|pattern| glob::matches(pattern, channel))
            {
                send(Topic::Pattern, pattern, &[b"pmessage", pattern, channel, payload]);
            }
        }
        receivers
    }
}

/// A push message that is encoded at most once per protocol, however many receive it.
pub struct Message<'a> {
    parts: &'a [&'a [u8]],
    encoded: [Option<Bytes>; 2],
}

impl<'a> Message<'a> {
    fn new(parts: &'a [&'a [u8]]) -> Self {
        Self { parts, encoded: [None, None] }
    }

    pub fn encoded(&mut self, protocol: Protocol) -> &Bytes {
        self.encoded[usize::from(protocol == Protocol::Resp3)].get_or_insert_with(|| {
            let mut bytes = Vec::with_capacity(self.parts.iter().map(|part| part.len() + 16).sum());
            let mut out = Reply::new(&mut bytes, protocol);
            out.push(self.parts.len());
            for part in self.parts.iter() {
                out.bulk(part);
            }
            bytes.into()
        })
    }
}
