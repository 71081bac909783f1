//! The arguments of LMPOP, ZMPOP and their blocking forms, from `numkeys` on.

use crate::command_spec::{Args, CommandError};
use crate::resp::Words;

pub struct MultiPop<'a, End> {
    pub keys: Words<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    /// `end` reads the word that says which end to pop from.
    pub fn parse(
        mut args: Args<'a>,
        end: impl FnOnce(&mut Args<'a>) -> Result<End, CommandError>,
    ) -> Result<Self, CommandError> {
        let key_count =
            args.at_least(1, CommandError::Plain("numkeys should be greater than 0"))?;
        let keys = args.take(key_count)?;
        let end = end(&mut args)?;
        let count = if args.accept("COUNT") {
            args.at_least(1, CommandError::Plain("count should be greater than 0"))?
        } else {
            1
        };
        args.finish()?;
        Ok(Self { keys, end, count })
    }
}
