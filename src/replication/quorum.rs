//! Carries the rules of [`crate::quorum`] over Redis's replication protocol.

use tracing::warn;

use super::master::PING;
use super::{Moment, Replica, ReplicationState, Stage, request};
use crate::quorum::{Follower, Id, Message, Review, Status, Term, Testimony};
use crate::sys::clock::Millis;

/// An idle replica reports once a second, so it is in touch for at least this long.
const LEAST_PATIENCE: Millis = 2000;

impl ReplicationState {
    pub fn testimony(&self) -> Option<Testimony> {
        self.member.testimony((self.missed_writes == 0).then(|| self.history.offset()))
    }

    /// Becomes the master that an election has chosen for `term`.
    pub fn succeed(&mut self, term: Term, now: Millis) -> Result<(), &'static str> {
        self.member.succeed(term)?;
        self.take_over(now);
        Ok(())
    }

    /// Becomes a master that serves nothing, and waits to be replaced.
    pub fn take_over_as_lost(&mut self, now: Millis) {
        self.member.lose();
        self.take_over(now);
    }

    /// Whether a promotion would change anything: a master may be stuck too.
    pub fn would_be_forced(&self) -> bool {
        !matches!(self.member.status(), Some(Status::Ready | Status::TooFewReplicas))
    }

    pub fn warn_if_forced(&self) {
        if self.would_be_forced() && (self.member.roster().is_some() || self.member.is_lost()) {
            warn!("Taking over without an election, which may lose writes that were confirmed");
        }
    }

    /// On a master: counts the replicas' acknowledgements, and announces any new roster.
    pub fn review_quorum(&mut self, Moment { now, config }: Moment<'_>) {
        let patience = config.replication.durable_timeout.max(LEAST_PATIENCE);
        let in_touch = self.replicas.0.iter().filter(|it| now - it.last_heard <= patience);
        let followers: Vec<_> = in_touch.filter_map(Replica::as_follower).collect();
        let review =
            Review { wanted: config.replication.durable_replicas, followers: &followers, now };
        let mut has_announced = false;
        self.member.review(&review, |roster| {
            let text = Message::Roster(roster.clone()).to_string();
            self.history.start_recording();
            self.history.produce(None, &request(["REPLCONF", "GETACK", &text]));
            has_announced = true;
            self.history.offset()
        });
        // Redis acknowledges only what came before the question.
        if has_announced {
            self.ask_for_reports();
        }
    }

    /// Asks the replicas to acknowledge the stream so far, and returns its end. With `lengthens`,
    /// that is an offset which none of them can have acknowledged yet.
    pub fn ask_for_confirmation(&mut self, lengthens: bool) -> i64 {
        if lengthens {
            self.history.start_recording();
            self.history.produce(None, PING);
        }
        let end = self.history.offset();
        self.ask_for_reports();
        end
    }
}

impl Replica {
    /// Nothing, unless it is a server that has the data and follows the stream.
    fn as_follower(&self) -> Option<Follower> {
        let introduction = &self.introduction;
        let is_server =
            self.port != 0 && !introduction.is_backup && introduction.only_functions.is_none();
        (is_server && self.stage == Stage::Online && self.has_acked).then(|| Follower {
            id: introduction.member.unwrap_or_else(|| Id::of(self.to_string().as_bytes())),
            is_witness: introduction.member.is_some(),
            acked: self.acked,
            fence: self.fence,
        })
    }
}
