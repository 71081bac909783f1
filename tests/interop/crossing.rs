//! Plays the same mix of features on Larder and on Redis, and compares what the clients saw.

use crate::peers::peer;
use crate::support::crossing::Crossing;
use crate::support::server::{LARDER, Server};

#[test]
fn features_in_combination_give_the_replies_of_redis() {
    for seed in 0..2 {
        let servers = [(); 2].map(|()| Server::new(peer("redis-8.2"), ""));
        let mut on_redis = Crossing::new(servers, &Server::client, seed);
        on_redis.verifies_copies = false;
        let expected = on_redis.play(500);

        let servers = [(); 2].map(|()| Server::new(LARDER, ""));
        let actual = Crossing::new(servers, &Server::client, seed).play(500);
        for (actual, expected) in actual.iter().zip(&expected) {
            assert_eq!(actual, expected, "seed {seed}");
        }
        assert_eq!(actual.len(), expected.len());
    }
}
