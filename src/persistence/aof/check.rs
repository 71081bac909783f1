//! `larder check-aof`: verifies the files of an AOF, and cuts off a bad end or the recent past.
//!
//! The report keeps the phrases of `redis-check-aof`, which scripts look for.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use super::folder::read_manifest;
use super::reader::{Fault, Reader};
use super::{file_name, trim};
use crate::persistence::loading::open;
use crate::persistence::rdb;
use crate::sys::durable::FileError;
use crate::text::number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repair {
    Nothing,
    /// Cut the file at its first fault, after asking.
    Fix,
    /// Cut the file where it passes this Unix time.
    Rewind(i64),
}

/// The last line of a failed check.
type Failure = Box<dyn std::error::Error>;

fn fail<T>(line: String) -> Result<T, Failure> {
    Err(line.into())
}

/// Checks a manifest and its files, or a single file. Tells whether they are valid by the end.
pub fn run(path: &Path, repair: Repair, answers: &mut dyn BufRead, report: &mut dyn Write) -> bool {
    let mut checker = Checker { repair, answers, report, has_earlier_time: false };
    let result = checker.check(path);
    if let Err(failure) = &result {
        checker.say(format_args!("{failure}"));
    }
    result.is_ok()
}

struct Checker<'a> {
    repair: Repair,
    answers: &'a mut dyn BufRead,
    report: &'a mut dyn Write,
    /// Some of what has been read is known to be no later than the time to rewind to.
    has_earlier_time: bool,
}

/// How far the commands of a file are to be kept.
struct Scan {
    /// The length that was read. A running server may have made the file longer since.
    size: u64,
    offset: u64,
    line: usize,
    end: End,
}

/// Where a file stands in the AOF. Only the last one that holds data may be truncated.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Earlier,
    Last,
}

enum End {
    Clean,
    Fault(Fault),
    /// What follows is later than the time to rewind to.
    Later(i64),
}

impl Checker<'_> {
    fn say(&mut self, line: std::fmt::Arguments<'_>) {
        // A failure to write the report must not stop a repair half way.
        let _ = writeln!(self.report, "{line}").and_then(|()| self.report.flush());
    }

    fn check(&mut self, path: &Path) -> Result<(), Failure> {
        if !is_manifest(path).map_err(FileError::of("read", path))? {
            self.say(format_args!("Start checking Old-Style AOF"));
            return self.check_file("AOF", path, Place::Last);
        }
        self.say(format_args!("Start checking Multi Part AOF"));
        let manifest = read_manifest(path)?;
        let files: Vec<PathBuf> =
            manifest.live().map(|part| path.with_file_name(&part.name)).collect();
        let is_empty =
            |file: &PathBuf| fs::metadata(file).is_ok_and(|metadata| metadata.len() == 0);
        let bases = usize::from(manifest.base.is_some());
        for (index, file) in files.iter().enumerate() {
            if index < bases {
                let format = if has_preamble(file)? { "RDB" } else { "RESP" };
                self.say(format_args!("Start to check BASE AOF ({format} format)."));
            } else if index == bases {
                self.say(format_args!("Start to check INCR files."));
            }
            let kind = if index < bases { "BASE AOF" } else { "INCR AOF" };
            let is_last = files[index + 1..].iter().all(is_empty);
            self.check_file(kind, file, if is_last { Place::Last } else { Place::Earlier })?;
        }
        self.say(format_args!("All AOF files and manifest are valid"));
        Ok(())
    }

    fn check_file(&mut self, kind: &str, path: &Path, place: Place) -> Result<(), Failure> {
        let (mut file, _) = open(path)?;
        let name = file_name(path);
        let start = if has_preamble(path)? { self.check_preamble(&mut file)? } else { 0 };
        let Scan { size, offset, line, end } =
            self.scan(file.into_inner(), start).map_err(FileError::of("read", path))?;
        if let End::Fault(fault) = &end {
            self.say(format_args!("AOF {name} is unreadable from offset {offset}: {fault}"));
        }
        let diff = size - offset;
        self.say(format_args!(
            "AOF analyzed: filename={name}, size={size}, ok_up_to={offset}, ok_up_to_line={line}, diff={diff}"
        ));
        match end {
            End::Clean if size == 0 => self.say(format_args!("{kind} {name} is empty")),
            End::Clean => self.say(format_args!("{kind} {name} is valid")),
            End::Fault(_) if self.repair == Repair::Fix => self.fix(path, offset, size, place)?,
            End::Fault(_) => {
                return fail(format!(
                    "AOF {name} is not valid. Use the --fix option to try fixing it."
                ));
            }
            End::Later(time) => self.rewind(path, offset, time, place)?,
        }
        Ok(())
    }

    /// Tells where the commands begin.
    fn check_preamble(&mut self, file: &mut BufReader<File>) -> Result<u64, Failure> {
        let loaded = rdb::check(file)
            .map_err(|error| format!("{error}\nRDB preamble of AOF file is not sane, aborting."))?;
        self.say(format_args!("RDB preamble is OK, proceeding with AOF tail..."));
        if let Repair::Rewind(time) = self.repair
            && let Some(made) = loaded.aux("ctime").and_then(number::parse_int)
        {
            if made > time {
                return fail(format!(
                    "The RDB preamble was written at {made}, after timestamp {time}, aborting..."
                ));
            }
            self.has_earlier_time = true;
        }
        Ok(loaded.bytes)
    }

    fn scan(&mut self, file: File, start: u64) -> io::Result<Scan> {
        let mut reader = Reader::new(file, start)?;
        let mut line = 1;
        let (offset, end) = loop {
            let offset = reader.offset();
            let unit = match reader.next() {
                Ok(Some(unit)) => unit,
                Ok(None) => break (offset, End::Clean),
                Err(Fault::Io(error)) => return Err(error),
                Err(fault) => break (offset, End::Fault(fault)),
            };
            if let Repair::Rewind(time) = self.repair
                && let Some(stamp) = unit.timestamp
            {
                if stamp > time {
                    break (offset, End::Later(time));
                }
                self.has_earlier_time = true;
            }
            line += memchr::memchr_iter(b'\n', unit.bytes).count();
        };
        Ok(Scan { size: reader.file_len(), offset, line, end })
    }

    fn fix(&mut self, path: &Path, offset: u64, size: u64, place: Place) -> Result<(), Failure> {
        let name = file_name(path);
        let diff = size - offset;
        if place != Place::Last {
            return fail(format!("Failed to truncate AOF {name} because it is not the last file"));
        }
        self.say(format_args!(
            "This will shrink the AOF {name} from {size} bytes, with {diff} bytes, to {offset} bytes\nContinue? [y/N]:"
        ));
        let mut answer = String::new();
        if self.answers.read_line(&mut answer).is_err() || !answer.starts_with(['y', 'Y']) {
            return Err("Aborting...".into());
        }
        self.cut(path, offset, "")
    }

    fn rewind(&mut self, path: &Path, offset: u64, time: i64, place: Place) -> Result<(), Failure> {
        let name = file_name(path);
        if offset == 0 && !self.has_earlier_time {
            return fail(format!("AOF {name} has nothing before timestamp {time}, aborting..."));
        }
        if place != Place::Last {
            return fail(format!(
                "Failed to truncate AOF {name} to timestamp {time} to offset {offset} because it is not the last \
                 file.\nTo go back that far, remove the lines of the later files from the manifest, and try again."
            ));
        }
        self.cut(path, offset, &format!(" to timestamp {time}"))
    }

    fn cut(&mut self, path: &Path, offset: u64, detail: &str) -> Result<(), Failure> {
        let side = trim(path, offset)?;
        self.say(format_args!("The removed bytes are in {}", side.display()));
        self.say(format_args!("Successfully truncated AOF {}{detail}", file_name(path)));
        Ok(())
    }
}

fn has_preamble(path: &Path) -> Result<bool, FileError> {
    Ok(rdb::is_rdb(open(path)?.0.fill_buf().map_err(FileError::of("read", path))?))
}

/// A manifest may have any name, so its first line that is no comment decides as well.
fn is_manifest(path: &Path) -> io::Result<bool> {
    let mut file = BufReader::new(File::open(path)?);
    let first = file.fill_buf()?.split(|&byte| byte == b'\n').find(|line| !line.starts_with(b"#"));
    Ok(path.extension().is_some_and(|extension| extension == "manifest")
        || first.is_some_and(|line| line.starts_with(b"file ")))
}
