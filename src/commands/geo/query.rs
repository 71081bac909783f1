//! The arguments of the search commands, checked in Redis's order.

use super::area::{Area, Shape};
use super::grid::Point;
use super::polygon::Polygon;
use super::{parse_point, parse_unit, place};
use crate::command_spec::{Args, CommandError};
use crate::value::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Point,
    Member,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form<'a> {
    /// The GEORADIUS commands, whose first arguments are the centre and the radius.
    Radius { origin: Origin, may_store: bool },
    /// GEOSEARCH, or GEOSEARCHSTORE with its destination.
    Search(Option<&'a [u8]>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Nearest,
    Farthest,
}

#[derive(Default)]
pub struct Query<'a> {
    origin: Option<Origin>,
    centre: Option<Point>,
    /// The shape, and the metres in its unit.
    shape: Option<(Shape, f64)>,
    /// It stands for both the centre and the shape.
    pub polygon: Option<Polygon>,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// `ANY`: the search stops at the first `count` matches.
    pub any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub target: Option<&'a [u8]>,
    pub stores_distance: bool,
}

impl<'a> Query<'a> {
    pub fn parse(
        mut args: Args<'a>,
        form: Form<'a>,
        set: Option<&SortedSet>,
    ) -> Result<Self, CommandError> {
        let mut query = Self::default();
        match form {
            Form::Search(target) => query.target = target,
            // Without the key, Redis does not look at the radius.
            Form::Radius { origin: Origin::Member, .. } if set.is_none() => _ = args.take(3)?,
            Form::Radius { origin, .. } => {
                query.parse_centre(&mut args, origin, set)?;
                query.shape = Some(parse_circle(&mut args)?);
            }
        }
        while !args.is_empty() {
            query.parse_option(&mut args, form, set)?;
        }
        query.check(form, &args.command()[0])?;
        if query.count.is_some() && !query.any {
            query.order.get_or_insert(Order::Nearest);
        }
        Ok(query)
    }

    /// Where to look, unless that is a polygon; it is known whenever the key exists.
    pub fn area(&self) -> Option<Area> {
        let (shape, unit) = self.shape?;
        Some(Area { centre: self.centre?, shape, unit })
    }

    /// How many details go with each name in the reply.
    pub fn details(&self) -> usize {
        [self.with_distance, self.with_hash, self.with_point].map(usize::from).iter().sum()
    }

    fn parse_option(
        &mut self,
        args: &mut Args<'a>,
        form: Form<'a>,
        set: Option<&SortedSet>,
    ) -> Result<(), CommandError> {
        let option = args.keyword().ok_or(CommandError::Syntax)?;
        let left = args.len();
        let is_search = matches!(form, Form::Search(_));
        let takes_area = is_search && self.polygon.is_none();
        let may_store = matches!(form, Form::Radius { may_store: true, .. });
        let is_box = self.shape.map(|(shape, _)| matches!(shape, Shape::Box { .. }));
        match &*option {
            b"WITHDIST" => self.with_distance = true,
            b"WITHHASH" => self.with_hash = true,
            b"WITHCOORD" => self.with_point = true,
            b"ANY" => self.any = true,
            b"ASC" => self.order = Some(Order::Nearest),
            b"DESC" => self.order = Some(Order::Farthest),
            b"COUNT" => match args.int()? {
                count @ 1.. => self.count = Some(count as usize),
                _ => return Err(CommandError::Plain("COUNT must be > 0")),
            },
            word @ (b"STORE" | b"STOREDIST") if may_store => {
                self.target = Some(args.bytes()?);
                self.stores_distance = word != b"STORE";
            }
            b"STOREDIST" if matches!(form, Form::Search(Some(_))) => self.stores_distance = true,
            b"FROMMEMBER" if takes_area && self.origin != Some(Origin::Point) => {
                self.parse_centre(args, Origin::Member, set)?;
            }
            b"FROMLONLAT" if takes_area && left >= 2 && self.origin != Some(Origin::Member) => {
                self.parse_centre(args, Origin::Point, set)?;
            }
            b"BYRADIUS" if takes_area && left >= 2 && is_box != Some(true) => {
                self.shape = Some(parse_circle(args)?);
            }
            b"BYBOX" if takes_area && left >= 3 && is_box != Some(false) => {
                self.shape = Some(parse_box(args)?);
            }
            b"BYPOLYGON" if is_search && self.origin.is_none() && self.shape.is_none() => {
                self.polygon = Some(Polygon::parse(args)?);
            }
            _ => return Err(CommandError::Syntax),
        }
        Ok(())
    }

    fn parse_centre(
        &mut self,
        args: &mut Args<'_>,
        origin: Origin,
        set: Option<&SortedSet>,
    ) -> Result<(), CommandError> {
        self.origin = Some(origin);
        self.centre = match origin {
            Origin::Point => Some(parse_point(args)?),
            Origin::Member => place::locate(set, args.bytes()?),
        };
        if set.is_some() && self.centre.is_none() {
            return Err(CommandError::Plain("could not decode requested zset member"));
        }
        Ok(())
    }

    fn check(&self, form: Form<'_>, command: &[u8]) -> Result<(), CommandError> {
        let is_search = matches!(form, Form::Search(_));
        let needs_area = is_search && self.polygon.is_none();
        let missing = |choice| {
            let text = format!("exactly one of {choice} can be specified for ");
            CommandError::quoting(&text, command, "")
        };
        if self.target.is_some() && self.details() > 0 {
            let subject = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(CommandError::other(format!(
                "{subject} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if needs_area && self.origin.is_none() {
            Err(missing("FROMMEMBER or FROMLONLAT"))
        } else if needs_area && self.shape.is_none() {
            Err(missing("BYRADIUS and BYBOX"))
        } else if self.any && self.count.is_none() {
            Err(CommandError::Plain("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }
}

fn parse_circle(args: &mut Args<'_>) -> Result<(Shape, f64), CommandError> {
    let radius = args.double_or(CommandError::Plain("need numeric radius"))?;
    if radius < 0.0 {
        return Err(CommandError::Plain("radius cannot be negative"));
    }
    Ok((Shape::Circle { radius }, parse_unit(args)?))
}

fn parse_box(args: &mut Args<'_>) -> Result<(Shape, f64), CommandError> {
    let width = args.double_or(CommandError::Plain("need numeric width"))?;
    let height = args.double_or(CommandError::Plain("need numeric height"))?;
    if width < 0.0 || height < 0.0 {
        return Err(CommandError::Plain("height or width cannot be negative"));
    }
    Ok((Shape::Box { width, height }, parse_unit(args)?))
}
