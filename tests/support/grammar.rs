//! Makes random commands from the files in `tests/differential`.
//!
//! A line `<name> = a b "c d"` is a pool of words. Any other line is a command, in which `<name>`
//! draws from a pool, `[ a ]` is optional, `( a | b )` is a choice and `...` repeats what it follows
//! one to five times. A command may start with marks:
//!
//! | Mark | Meaning |
//! |---|---|
//! | `3*` | It is drawn three times as often. |
//! | `unordered:`, `pairs:` | Its reply is compared sorted, singly or in pairs. |
//! | `shape:` | Only the types and lengths in its reply are compared, and errors. |
//! | `atomic:` | It runs inside MULTI, so that it cannot block. |
//!
//! `@ flags` and `@ peer` are as in a transcript. Every file also has the lines of `common.txt`.

use std::collections::HashMap;

use larder::collections::Rng;
use larder::text::words;
use rand::Rng as _;
use rand::seq::IndexedRandom;

use super::client::{encode, request};

type Word = Vec<u8>;

enum Part {
    Word(Word),
    Optional(Vec<Part>),
    Choice(Vec<Vec<Part>>),
    Repeated(Box<Part>),
}

struct Rule {
    marks: Vec<Word>,
    parts: Vec<Part>,
}

#[derive(Default)]
pub struct Grammar {
    pools: HashMap<Word, Vec<Word>>,
    rules: Vec<Rule>,
    /// Indexes of rules, each as often as its weight.
    draws: Vec<usize>,
}

pub struct Drawn<'a> {
    pub words: Vec<Word>,
    marks: &'a [Word],
}

impl Drawn<'_> {
    pub fn is(&self, mark: &str) -> bool {
        self.marks.iter().any(|known| known == mark.as_bytes())
    }

    /// The requests that run it, each of which gets one reply.
    pub fn requests(&self) -> Vec<Vec<u8>> {
        match self.is("atomic:") {
            true => vec![request("MULTI"), encode(&self.words), request("EXEC")],
            false => vec![encode(&self.words)],
        }
    }
}

impl Grammar {
    /// The lines of `common.txt`, and then `text`.
    pub fn with_common(text: &str) -> Self {
        Self::parse(&format!("{}\n{text}", include_str!("../differential/common.txt")))
    }

    pub fn parse(text: &str) -> Self {
        let mut grammar = Self::default();
        for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with(['#', '@'])) {
            match &words::split(line.as_bytes()).expect("balanced quotes")[..] {
                [name, equals, pool @ ..] if equals == b"=" => {
                    drop(grammar.pools.insert(name.clone(), pool.to_vec()))
                }
                words => grammar.add_rule(words),
            }
        }
        grammar
    }

    fn add_rule(&mut self, words: &[Word]) {
        let (marks, words) = words.split_at(
            words.iter().take_while(|word| word.ends_with(b":") || word.ends_with(b"*")).count(),
        );
        let weight = marks
            .iter()
            .find_map(|mark| str::from_utf8(mark.strip_suffix(b"*")?).ok()?.parse().ok());
        self.draws.extend(std::iter::repeat_n(self.rules.len(), weight.unwrap_or(1)));
        self.rules
            .push(Rule { marks: marks.to_vec(), parts: alternatives(&mut words.iter()).remove(0) });
    }

    /// The names of the commands that it can make.
    pub fn commands(&self) -> impl Iterator<Item = &[u8]> {
        self.rules
            .iter()
            .flat_map(|rule| match &rule.parts[0] {
                Part::Choice(choices) => choices.iter().map(|choice| &choice[0]).collect(),
                first => vec![first],
            })
            .filter_map(|part| if let Part::Word(word) = part { Some(&word[..]) } else { None })
    }

    /// A command; one in twenty is cut short, or has a word that makes no sense.
    pub fn draw(&self, rng: &mut Rng) -> Drawn<'_> {
        let rule = &self.rules[*self.draws.choose(rng).expect("a rule")];
        let mut words = Vec::new();
        rule.parts.iter().for_each(|part| self.expand(part, rng, &mut words));
        let at = rng.random_range(1..=words.len());
        match rng.random_range(0..60) {
            0 => words.truncate(at),
            1 => words.push("bogus".into()),
            2 if at < words.len() => words[at] = "bogus".into(),
            _ => {}
        }
        Drawn { words, marks: &rule.marks }
    }

    fn expand(&self, part: &Part, rng: &mut Rng, out: &mut Vec<Word>) {
        let parts: Vec<&Part> = match part {
            Part::Word(word) if word.starts_with(b"<") && word.ends_with(b">") => {
                let pool = self
                    .pools
                    .get(word)
                    .unwrap_or_else(|| panic!("no pool {}", word.escape_ascii()));
                return self.expand(
                    &Part::Word(pool.choose(rng).expect("a word").clone()),
                    rng,
                    out,
                );
            }
            Part::Word(word) => return out.push(word.clone()),
            Part::Optional(parts) => {
                parts.iter().take(if rng.random() { parts.len() } else { 0 }).collect()
            }
            Part::Choice(choices) => choices.choose(rng).expect("a choice").iter().collect(),
            Part::Repeated(part) => vec![part; rng.random_range(1..=5)],
        };
        parts.into_iter().for_each(|part| self.expand(part, rng, out));
    }
}

/// Reads up to the closing bracket, and splits at bars.
fn alternatives(words: &mut std::slice::Iter<'_, Word>) -> Vec<Vec<Part>> {
    let (mut done, mut parts) = (Vec::new(), Vec::new());
    while let Some(word) = words.next() {
        let part = match &word[..] {
            b"]" | b")" => break,
            b"|" => {
                done.push(std::mem::take(&mut parts));
                continue;
            }
            b"[" => Part::Optional(vec![Part::Choice(alternatives(words))]),
            b"(" => Part::Choice(alternatives(words)),
            b"..." => Part::Repeated(Box::new(parts.pop().expect("something to repeat"))),
            _ => Part::Word(word.clone()),
        };
        parts.push(part);
    }
    done.push(parts);
    done
}
