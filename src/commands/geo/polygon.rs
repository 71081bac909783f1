//! A search within a polygon, whose edges are straight in longitude and latitude.

use std::f64::consts::PI;
use std::ops::Range;

use super::area::Region;
use super::grid::{Cell, EARTH_RADIUS, FINEST, Point, RADIANS_PER_DEGREE};
use super::parse_point;
use crate::command_spec::{Args, CommandError};
use crate::text::number;

/// The cells along each axis that a search visits.
const CELLS: i32 = 3;

pub struct Polygon {
    /// At least three.
    vertices: Vec<Point>,
    centre: Point,
}

impl Polygon {
    pub fn parse(args: &mut Args<'_>) -> Result<Self, CommandError> {
        let count = number::parse_int(args.bytes()?);
        let count = count.ok_or(CommandError::Plain("invalid number of vertices"))?;
        if !(3..=args.len() as i64 / 2).contains(&count) {
            return Err(CommandError::Plain("GEOSEARCH BYPOLYGON must have at least 3 vertices"));
        }
        let vertices: Vec<_> = (0..count).map(|_| parse_point(args)).collect::<Result<_, _>>()?;
        Ok(Self { centre: mean(&vertices), vertices })
    }

    /// A point is inside if a line from it to the east crosses an odd number of edges.
    fn contains(&self, Point { longitude, latitude }: Point) -> bool {
        let edges = self.vertices.iter().zip(self.vertices.iter().cycle().skip(1));
        let crossed = edges.filter(|(from, to)| {
            let share = || (latitude - from.latitude) / (to.latitude - from.latitude);
            (from.latitude > latitude) != (to.latitude > latitude)
                && longitude < from.longitude + share() * (to.longitude - from.longitude)
        });
        crossed.count() % 2 == 1
    }

    fn corner(&self, pick: fn(f64, f64) -> f64) -> Point {
        self.vertices.iter().fold(self.vertices[0], |corner, vertex| Point {
            longitude: pick(corner.longitude, vertex.longitude),
            latitude: pick(corner.latitude, vertex.latitude),
        })
    }
}

impl Region for Polygon {
    fn centre(&self) -> Point {
        self.centre
    }

    fn farthest(&self) -> f64 {
        PI * EARTH_RADIUS
    }

    fn distance_inside(&self, point: Point) -> Option<f64> {
        self.contains(point).then(|| self.centre.distance(point))
    }

    /// The finest that cover its bounds.
    fn cells(&self) -> Vec<Cell> {
        let south_west = self.corner(f64::min);
        let north_east = self.corner(f64::max);
        let covers = |first: &Cell| {
            let reach = |cell: Range<f64>| cell.start + f64::from(CELLS) * (cell.end - cell.start);
            reach(first.longitudes()) > north_east.longitude
                && reach(first.latitudes()) > north_east.latitude
        };
        let first = (2..=FINEST).rev().map(|bits| Cell::around(south_west, bits)).find(covers);
        let first = first.unwrap_or(Cell::around(south_west, 1));
        let mut cells = Vec::new();
        for step in 0..CELLS * CELLS {
            let cell = first.moved(step % CELLS, step / CELLS);
            if !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }
}

/// The point above the mean of the points' positions in space.
fn mean(points: &[Point]) -> Point {
    let [mut x, mut y, mut z] = [0.0; 3];
    for point in points {
        let longitude = point.longitude * RADIANS_PER_DEGREE;
        let latitude = point.latitude * RADIANS_PER_DEGREE;
        x += latitude.cos() * longitude.cos();
        y += latitude.cos() * longitude.sin();
        z += latitude.sin();
    }
    Point {
        longitude: y.atan2(x) / RADIANS_PER_DEGREE,
        latitude: z.atan2(x.hypot(y)) / RADIANS_PER_DEGREE,
    }
}
