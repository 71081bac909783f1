//! The geo commands. A place is a member of a sorted set whose score is its geohash.

mod area;
mod grid;
mod place;
mod polygon;
mod query;
mod search;

use self::grid::Point;
use super::Family;
use crate::command_spec::{Args, CommandError, CommandGroup, Spec};
use crate::resp::Reply;
use crate::text::printf;

pub const FAMILY: Family = &[place::COMMANDS, search::COMMANDS];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Geo, name, arity)
}

fn parse_point(args: &mut Args<'_>) -> Result<Point, CommandError> {
    let longitude = args.double()?;
    let latitude = args.double()?;
    Point::new(longitude, latitude).ok_or_else(|| {
        CommandError::other(format!("invalid longitude,latitude pair {longitude:.6},{latitude:.6}"))
    })
}

/// The metres in the unit that the next argument names.
fn parse_unit(args: &mut Args<'_>) -> Result<f64, CommandError> {
    match args.keyword().as_deref() {
        Some(b"M") => Ok(1.0),
        Some(b"KM") => Ok(1000.0),
        Some(b"FT") => Ok(0.3048),
        Some(b"MI") => Ok(1609.34),
        _ => Err(CommandError::Plain("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn write_point(out: &mut Reply<'_>, point: Point) {
    out.array(2);
    out.double(point.longitude);
    out.double(point.latitude);
}

/// Four decimals, rounded after scaling as in Redis.
fn write_distance(out: &mut Reply<'_>, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    let mut text = Vec::with_capacity(24);
    printf::with_point(&mut text, scaled, 4);
    out.bulk(text);
}
