//! The region that a search covers, and the grid cells that hold it.
//!
//! An unsorted search replies in the order of its cells, so their size and order are Redis's.

use std::ops::Range;

use super::grid::{Cell, EARTH_RADIUS, FINEST, Point, RADIANS_PER_DEGREE};

/// Half the width in metres of the Mercator map.
const HALF_MAP: f64 = 20_037_726.37;

/// A cell and its neighbours, as steps east and north.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

pub trait Region {
    /// What distances are measured from.
    fn centre(&self) -> Point;

    /// No point inside is further from the centre than this many metres.
    fn farthest(&self) -> f64;

    /// The metres from the centre to a point, if it lies inside.
    fn distance_inside(&self, point: Point) -> Option<f64>;

    /// Up to nine different cells that hold it.
    fn cells(&self) -> Vec<Cell>;
}

#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy)]
pub struct Area {
    pub centre: Point,
    pub shape: Shape,
    /// The metres in one unit of the shape.
    pub unit: f64,
}

impl Region for Area {
    fn centre(&self) -> Point {
        self.centre
    }

    fn distance_inside(&self, point: Point) -> Option<f64> {
        let (across, up) = self.reach();
        match self.shape {
            Shape::Circle { .. } => {
                Some(self.centre.distance(point)).filter(|&metres| metres <= up)
            }
            Shape::Box { .. } => {
                let abreast = Point { longitude: self.centre.longitude, ..point };
                (point.distance_north(self.centre) <= up && point.distance(abreast) <= across)
                    .then(|| self.centre.distance(point))
            }
        }
    }

    fn farthest(&self) -> f64 {
        let (across, up) = self.reach();
        if matches!(self.shape, Shape::Circle { .. }) { up } else { across + up }
    }

    fn cells(&self) -> Vec<Cell> {
        let (longitudes, latitudes) = self.extent();
        let mut bits = self.first_guess();
        let home = Cell::around(self.centre, bits);
        let falls_short = home.moved(0, 1).latitudes().end < latitudes.end
            || home.moved(0, -1).latitudes().start > latitudes.start
            || home.moved(1, 0).longitudes().end < longitudes.end
            || home.moved(-1, 0).longitudes().start > longitudes.start;
        bits -= u32::from(falls_short && bits > 1);

        let home = Cell::around(self.centre, bits);
        let mut cells = Vec::with_capacity(9);
        for (east, north) in NEIGHBOURHOOD {
            let is_needless = ends_within(&longitudes, &home.longitudes(), east)
                || ends_within(&latitudes, &home.latitudes(), north);
            let cell = home.moved(east, north);
            // On the coarsest grid, the neighbours on opposite sides are one cell.
            if (bits == 1 || !is_needless) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }
}

impl Area {
    /// Metres from the centre to the eastern edge, and to the northern one.
    fn reach(&self) -> (f64, f64) {
        match self.shape {
            Shape::Circle { radius } => (radius * self.unit, radius * self.unit),
            Shape::Box { width, height } => (width * self.unit / 2.0, height * self.unit / 2.0),
        }
    }

    /// The longitudes and latitudes that it spans, measured on the edge nearer to the pole.
    fn extent(&self) -> (Range<f64>, Range<f64>) {
        let Point { longitude, latitude } = self.centre;
        let (across, up) = self.reach();
        let north = up / EARTH_RADIUS / RADIANS_PER_DEGREE;
        let edge = if latitude < 0.0 { latitude - north } else { latitude + north };
        let east = across / EARTH_RADIUS / (edge * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        (longitude - east..longitude + east, latitude - north..latitude + north)
    }

    /// Estimates the bits per axis of a grid whose cells are about as large as the area. Cells
    /// narrow near the poles, so the grid is coarser there.
    fn first_guess(&self) -> u32 {
        let radius = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => ((width / 2.0).powi(2) + (height / 2.0).powi(2)).sqrt(),
        };
        let doubled = std::iter::successors(Some(radius * self.unit), |metres| Some(metres * 2.0));
        let doublings =
            doubled.take(2 * FINEST as usize).take_while(|&metres| metres < HALF_MAP).count();
        let narrowing = [66.0, 80.0].iter().filter(|&&limit| self.centre.latitude.abs() > limit);
        (doublings.saturating_sub(1 + narrowing.count()) as u32).clamp(1, FINEST)
    }
}

/// Whether `span` stops short of the edge of `cell` that lies in the direction of `step`.
fn ends_within(span: &Range<f64>, cell: &Range<f64>, step: i32) -> bool {
    (step < 0 && cell.start < span.start) || (step > 0 && cell.end > span.end)
}
