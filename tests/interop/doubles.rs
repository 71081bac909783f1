//! Scores are spelled as Redis spells them, digit for digit.

use larder::collections::Rng;
use larder::text::number::Text;
use rand::{Rng as _, SeedableRng};

use crate::peers::peer;
use crate::support::client::request;
use crate::support::reply::Reply;
use crate::support::server::Server;

#[test]
fn doubles_have_the_digits_of_the_peer() {
    let mut rng = Rng::seed_from_u64(1);
    let random = (0..100_000).map(|round| match round % 3 {
        0 => f64::from_bits(rng.random()),
        1 => rng.random_range(-180.0..180.0),
        _ => f64::from(rng.random::<i32>()) / 1000.0,
    });
    let powers_of_two = (0..52).map(|bit| 1 << bit).chain((1..2047).map(|exponent| exponent << 52));
    let edges = powers_of_two.flat_map(|bits| [bits - 1, bits, bits + 1]).map(f64::from_bits);
    let powers_of_ten = (-323..309).map(|power| format!("1e{power}").parse().expect("a double"));
    let numbers: Vec<f64> =
        random.chain(edges).chain(powers_of_ten).filter(|number| !number.is_nan()).collect();

    let reference = Server::new(peer("redis-8.2"), "").started();
    let mut client = reference.client();
    for batch in numbers.chunks(1000) {
        let add = |(name, number)| request(&format!("ZINCRBY z {number:e} {name}"));
        client.run("DEL z");
        client.send_raw(&batch.iter().enumerate().flat_map(add).collect::<Vec<_>>());
        for &number in batch {
            let (expected, spelled) =
                (client.read(), Reply::Bytes(b'$', Text::double(number).to_vec()));
            assert!(expected == spelled, "the peer has {expected}, not {spelled}");
        }
    }
}
