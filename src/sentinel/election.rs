//! Asks peers whether the master is down, and elects the one Sentinel that may replace it.
//!
//! A Sentinel votes once in an epoch, for whoever asks first. A leader needs the votes of that
//! epoch from a majority of all the Sentinels it knows, so no epoch has two.

use tracing::info;

use super::Epoch;
use super::address::Address;
use super::context::{Level, Shared};
use super::hello::MAX_ID;
use super::node::{Node, Question};
use super::service::Service;
use crate::resp::Answer;
use crate::sys::clock::Millis;

/// Added at random to the wait between elections, so that the next ones do not collide.
pub const RETRY_SPREAD: Millis = 1000;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Vote {
    /// Unknown after a restart; the epoch alone prevents a second vote.
    pub leader: Option<Vec<u8>>,
    pub epoch: Epoch,
}

/// Another Sentinel of the same master.
pub struct Peer {
    pub node: Node,
    pub id: Vec<u8>,
    pub hello_at: Millis,
    pub vote: Vote,
    /// The last epoch in which it answered a request for its vote, granted or not.
    polled_in: Option<Epoch>,
    asked_at: Option<Millis>,
    said_down_at: Option<Millis>,
}

pub enum Tally {
    Won,
    /// Enough voters have answered, and no candidate has enough of them.
    Split,
    Open,
}

impl Peer {
    pub fn new(id: Vec<u8>, address: Address, now: Millis) -> Self {
        Self {
            node: Node::peer(address, now),
            id,
            hello_at: now,
            vote: Vote::default(),
            polled_in: None,
            asked_at: None,
            said_down_at: None,
        }
    }

    pub fn sees_master_down(&self, cx: &Shared) -> bool {
        cx.age(self.said_down_at) < cx.timing.ask_period.saturating_mul(5)
    }

    pub fn forget_opinion(&mut self) {
        self.asked_at = None;
        self.said_down_at = None;
    }

    pub fn ask_again(&mut self) {
        self.asked_at = None;
    }

    pub fn answered(&mut self, cx: &Shared, polled_in: Option<Epoch>, answer: &Answer<'_>) {
        let Answer::Array(items) = answer else { return };
        let [Answer::Int(is_down), Answer::Bulk(leader), Answer::Int(epoch)] = items[..] else {
            return;
        };
        if leader.len() > MAX_ID {
            return;
        }
        self.said_down_at = (is_down == 1).then_some(cx.now);
        self.polled_in = polled_in.or(self.polled_in);
        let vote = Vote { leader: Some(leader.into()), epoch };
        if leader != b"*" && vote != self.vote {
            let [id, leader] = [&self.id, leader].map(String::from_utf8_lossy);
            info!("{id} voted for {leader} {epoch}");
            self.vote = vote;
        }
    }
}

impl Service {
    /// Asks for the peers' opinions while the master is down, and for their votes in an election.
    pub fn poll_peers(&mut self, cx: &mut Shared) {
        let epoch = self.candidacy();
        if !self.master.node.is_down() && epoch.is_none() {
            for peer in &mut self.peers {
                peer.forget_opinion();
            }
            return;
        }
        for peer in self.peers.iter_mut().filter(|peer| peer.node.can_be_asked()) {
            if cx.age(peer.asked_at) < cx.timing.ask_period {
                continue;
            }
            peer.asked_at = Some(cx.now);
            let master = &self.master.node.address;
            let args: [Vec<u8>; _] = [
                "is-master-down-by-addr".into(),
                cx.announced(master).to_string().into(),
                master.port.to_string().into(),
                epoch.unwrap_or(cx.epoch).to_string().into(),
                epoch.map_or("*".into(), |_| cx.identity.id.clone()),
            ];
            let args = args.each_ref().map(Vec::as_slice);
            peer.node.ask(cx, &self.options, Question::Opinion(epoch), &args);
        }
    }

    pub fn raise_epoch(&self, cx: &mut Shared, epoch: Epoch) {
        if epoch > cx.epoch {
            cx.epoch = epoch;
            cx.is_unsaved = true;
            self.announce(cx, Level::Warning, "+new-epoch", epoch.to_string().into());
        }
    }

    /// Votes for `candidate`, unless this epoch's vote is cast or the epoch is over.
    pub fn request_vote(&mut self, cx: &mut Shared, candidate: &[u8], epoch: Epoch) {
        self.raise_epoch(cx, epoch);
        if epoch <= self.vote.epoch || epoch < cx.epoch {
            return;
        }
        self.vote = Vote { leader: Some(candidate.into()), epoch };
        cx.is_unsaved = true;
        // The candidate gets the time for a whole failover before this Sentinel tries again.
        self.next_election =
            cx.after(self.options.failover_timeout.saturating_mul(2), RETRY_SPREAD);
        let text = [candidate, b" ", epoch.to_string().as_bytes()].concat();
        self.announce(cx, Level::Warning, "+vote-for-leader", text);
    }

    pub fn majority(&self) -> usize {
        let sentinels = self.peers.len() + 1;
        sentinels / 2 + 1
    }

    pub fn tally(&self, cx: &Shared, epoch: Epoch) -> Tally {
        let needed = self.majority().max(self.options.quorum as usize);
        let votes = self.peers.iter().map(|peer| &peer.vote).chain([&self.vote]);
        let leaders: Vec<_> = votes
            .filter(|vote| vote.epoch == epoch)
            .filter_map(|vote| vote.leader.as_deref())
            .collect();
        let has_won = |id: &[u8]| leaders.iter().filter(|&&leader| leader == id).count() >= needed;
        let has_answered = |peer: &&Peer| peer.polled_in == Some(epoch);
        // A peer that has voted in a later epoch keeps the tally open, to give that epoch's
        // candidate time.
        let is_closed =
            |peer: &Peer| peer.vote.epoch <= epoch && (has_answered(&peer) || peer.node.is_down());
        if has_won(&cx.identity.id) {
            Tally::Won
        } else if self.peers.iter().all(is_closed)
            && 1 + self.peers.iter().filter(has_answered).count() >= needed
            && !leaders.iter().any(|leader| has_won(leader))
        {
            Tally::Split
        } else {
            Tally::Open
        }
    }
}
