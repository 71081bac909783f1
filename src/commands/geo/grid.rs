//! Points on the globe, and the grid whose cell numbers are their scores.
//!
//! Replies show these numbers to the last bit, so the order of the arithmetic matters.

use std::f64::consts::PI;
use std::ops::Range;

/// The radius in metres of the sphere that Redis measures on.
pub const EARTH_RADIUS: f64 = 6_372_797.560_856;

pub const RADIANS_PER_DEGREE: f64 = PI / 180.0;

/// Bits for each axis of the finest grid; both together fit a score exactly.
pub const FINEST: u32 = 26;

/// An axis that runs from minus to plus this many degrees.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
/// As far as the web Mercator projection reaches.
const LATITUDE: Axis = Axis(85.051_128_78);
/// The axis of the geohash strings that other software reads.
const FULL_LATITUDE: Axis = Axis(90.0);

impl Axis {
    /// The upper limit itself falls just outside the grid, as in Redis.
    fn index(self, degrees: f64, bits: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1u32 << bits)) as u32
    }

    fn extent(self, index: u32, bits: u32) -> Range<f64> {
        let edge =
            |index: u32| f64::from(index) / f64::from(1u32 << bits) * (2.0 * self.0) - self.0;
        edge(index)..edge(index.wrapping_add(1))
    }

    fn middle(self, index: u32) -> f64 {
        let extent = self.extent(index, FINEST);
        ((extent.start + extent.end) / 2.0).clamp(-self.0, self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// A point that the grid covers.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        (longitude.abs() <= LONGITUDE.0 && latitude.abs() <= LATITUDE.0)
            .then_some(Self { longitude, latitude })
    }

    /// The middle of the cell that a score names. Any score names some point on the grid.
    #[inline]
    pub fn from_score(score: f64) -> Self {
        const TWO_TO_THE_64: f64 = u64::MAX as f64;
        // The conversion of x86-64: a negative score wraps, and one that is too large becomes 0.
        let code = match score {
            ..0.0 => score as i64 as u64,
            ..TWO_TO_THE_64 => score as u64,
            _ => 0,
        };
        Self {
            longitude: LONGITUDE.middle(gather(code >> 1)),
            latitude: LATITUDE.middle(gather(code)),
        }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST).code() as f64
    }

    /// The standard geohash. A score has bits for ten letters, so the last is always `0`.
    pub fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = FULL_LATITUDE.index(self.latitude, FINEST);
        let code = Cell { row, ..Cell::around(self, FINEST) }.code();
        std::array::from_fn(|place| match place {
            ..10 => LETTERS[(code >> (47 - 5 * place)) as usize % 32],
            _ => b'0',
        })
    }

    /// Metres along a meridian, between the two latitudes.
    pub fn distance_north(self, other: Self) -> f64 {
        EARTH_RADIUS * (other.radians().1 - self.radians().1).abs()
    }

    /// Metres along a great circle, by the haversine formula.
    pub fn distance(self, other: Self) -> f64 {
        let from = self.radians();
        let to = other.radians();
        let east = ((to.0 - from.0) / 2.0).sin();
        if east == 0.0 {
            return self.distance_north(other);
        }
        let north = ((to.1 - from.1) / 2.0).sin();
        let haversine = north * north + from.1.cos() * to.1.cos() * east * east;
        // Rounding can take it past 1 for opposite points.
        2.0 * EARTH_RADIUS * haversine.min(1.0).sqrt().asin()
    }

    fn radians(self) -> (f64, f64) {
        (self.longitude * RADIANS_PER_DEGREE, self.latitude * RADIANS_PER_DEGREE)
    }
}

/// Rules out most points that are too far from a centre, without trigonometry.
pub struct Horizon {
    centre: (f64, f64),
    centre_cosine: f64,
    /// A little more than the haversine of the greatest distance.
    limit: f64,
}

impl Horizon {
    pub fn new(centre: Point, metres: f64) -> Self {
        /// Far more than the error of any rounding here or in [`Point::distance`].
        const MARGIN: f64 = 1.000_001;
        let centre = centre.radians();
        let sine = (metres / EARTH_RADIUS / 2.0).min(PI / 2.0).sin();
        Self { centre, centre_cosine: centre.1.cos(), limit: sine * sine * MARGIN }
    }

    /// It works the haversine formula with a lower bound for each of its factors.
    #[inline]
    pub fn hides(&self, point: Point) -> bool {
        let sine_at_least = |angle: f64| (angle - angle * angle * angle * (1.0 / 6.0)).max(0.0);
        let point = point.radians();
        let north = (point.1 - self.centre.1).abs();
        let cosines = self.centre_cosine * (self.centre_cosine - north).max(0.0);
        let east = sine_at_least((point.0 - self.centre.0).abs() / 2.0);
        let north = sine_at_least(north / 2.0);
        north * north + cosines * east * east > self.limit
    }
}

/// A cell of the grid that has `bits` bits for each axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    bits: u32,
}

impl Cell {
    pub fn around(point: Point, bits: u32) -> Self {
        let column = LONGITUDE.index(point.longitude, bits);
        Self { column, row: LATITUDE.index(point.latitude, bits), bits }
    }

    /// The cell `east` steps east and `north` steps north of this one; the grid wraps at its edges.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.bits),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDE.extent(self.column, self.bits)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDE.extent(self.row, self.bits)
    }

    /// The scores of the points inside.
    pub fn scores(self) -> Range<f64> {
        let score = |code: u64| (code << (2 * (FINEST - self.bits))) as f64;
        score(self.code())..score(self.code() + 1)
    }

    fn code(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }
}

/// Ones and zeroes that alternate in runs of `run` bits, from the lowest.
const fn stripes(run: u32) -> u64 {
    u64::MAX / ((1 << run) + 1)
}

/// Moves bit `n` to place `2n`.
fn spread(index: u32) -> u64 {
    [16, 8, 4, 2, 1]
        .iter()
        .fold(index.into(), |bits: u64, &run| (bits | bits << run) & stripes(run))
}

/// Undoes [`spread`], ignoring the odd places.
fn gather(code: u64) -> u32 {
    let merge = |bits: u64, &run: &u32| (bits | bits >> run) & stripes(2 * run);
    [1, 2, 4, 8, 16].iter().fold(code & stripes(1), merge) as u32
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_score_keeps_a_point_within_half_a_metre(longitude in -180.0..180.0, latitude in -85.05..85.05) {
            let point = Point::new(longitude, latitude).unwrap();
            prop_assert!(Point::from_score(point.score()).distance(point) < 0.5);
            prop_assert!(Cell::around(point, 9).scores().contains(&point.score()));
        }

        #[test]
        fn any_score_is_a_point_on_the_grid(score: f64) {
            let point = Point::from_score(score);
            prop_assert_eq!(Point::new(point.longitude, point.latitude), Some(point));
        }
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config::with_cases(20_000))]

        #[test]
        fn a_horizon_hides_no_point_within_it(from in 0..1u64 << 52, other in 0..1u64 << 52, shift in 0..52) {
            let centre = Point::from_score(from as f64);
            let point = Point::from_score((from ^ other >> shift) as f64);
            proptest::prop_assert!(!Horizon::new(centre, centre.distance(point)).hides(point));
        }
    }
}
