//! Turns a command's syntax line (`Spec::syntax`) into the tree that `COMMAND DOCS` shows.
//!
//! Inside brackets, `|` separates whole sequences. Outside any, it joins only its neighbours.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// A value of this type.
    Value(&'static str),
    #[default]
    Token,
    Block,
    OneOf,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Value(name) => name,
            Self::Token => "pure-token",
            Self::Block => "block",
            Self::OneOf => "oneof",
        }
    }
}

#[derive(Debug, Default)]
pub struct Argument {
    pub name: String,
    pub kind: Kind,
    /// The word that introduces it.
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub is_repeated: bool,
    pub repeats_token: bool,
    pub children: Vec<Argument>,
}

/// The arguments, or nothing if the line is malformed.
pub fn parse(syntax: &'static str) -> Option<Vec<Argument>> {
    let mut parser = Parser(syntax);
    let mut arguments = Vec::new();
    while !parser.0.trim().is_empty() {
        let mut choices = vec![parser.item()?];
        while parser.accept("|") {
            choices.push(parser.item()?);
        }
        arguments.push(group(Kind::OneOf, choices)?);
    }
    Some(attach_tokens(arguments))
}

/// The text that is left.
struct Parser(&'static str);

impl Parser {
    fn accept(&mut self, mark: &str) -> bool {
        self.0.trim_start().strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }

    fn item(&mut self) -> Option<Argument> {
        let mut item = if self.accept("[") {
            Argument { is_optional: true, ..self.choices("]")? }
        } else if self.accept("<") {
            self.choices(">")?
        } else {
            self.word()?
        };
        if self.accept("...") {
            item.repeats_token = item.token.is_some() && item.kind != Kind::Token;
            item.is_repeated = true;
        }
        Some(item)
    }

    fn choices(&mut self, closer: &str) -> Option<Argument> {
        let mut choices = Vec::new();
        let mut sequence = Vec::new();
        loop {
            sequence.push(self.item()?);
            let is_closed = self.accept(closer);
            if is_closed || self.accept("|") {
                choices.push(group(Kind::Block, attach_tokens(std::mem::take(&mut sequence)))?);
            }
            if is_closed {
                return group(Kind::OneOf, choices);
            }
        }
    }

    fn word(&mut self) -> Option<Argument> {
        let text = self.0.trim_start();
        let word = text.split([' ', '[', ']', '<', '>', '|']).next()?.split("...").next()?;
        self.0 = &text[word.len()..];
        if !word.contains(char::is_lowercase) {
            let token =
                Argument { name: word.to_lowercase(), token: Some(word), ..Argument::default() };
            return (!word.is_empty()).then_some(token);
        }
        let (name, kind) = match word.rsplit_once(':') {
            Some((name, "int")) => (name, "integer"),
            Some((name, "time")) => (name, "unix-time"),
            Some((name, kind @ ("double" | "key" | "pattern"))) => (name, kind),
            _ => (word, if word == "key" { "key" } else { "string" }),
        };
        Some(Argument { name: name.into(), kind: Kind::Value(kind), ..Argument::default() })
    }
}

/// One member stands for itself.
fn group(kind: Kind, mut children: Vec<Argument>) -> Option<Argument> {
    if children.len() < 2 {
        return children.pop();
    }
    let names: Vec<_> = children.iter().map(|child| child.name.as_str()).collect();
    let name = names.join(if kind == Kind::OneOf { "-or-" } else { "-" });
    Some(Argument { name, kind, children, ..Argument::default() })
}

/// Makes each required token part of the required argument after it.
fn attach_tokens(arguments: Vec<Argument>) -> Vec<Argument> {
    let mut attached: Vec<Argument> = Vec::new();
    for mut argument in arguments {
        if argument.token.is_none() && !argument.is_optional {
            let before =
                attached.pop_if(|before| before.kind == Kind::Token && !before.is_optional);
            argument.token = before.and_then(|before| before.token);
        }
        attached.push(argument);
    }
    attached
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::dispatch::table::Table;

    #[test]
    fn tokens_introduce_values_and_groups_nest() {
        let parsed = parse("key A|B [GET p:pattern]... [W w:int...] [EX s|KEEP] <f v>...").unwrap();
        let shapes: Vec<_> = parsed
            .iter()
            .map(|it| {
                (
                    it.kind.name(),
                    it.token,
                    it.is_optional,
                    it.is_repeated,
                    it.repeats_token,
                    it.children.len(),
                )
            })
            .collect();
        let expected = [
            ("key", None, false, false, false, 0),
            ("oneof", None, false, false, false, 2),
            ("pattern", Some("GET"), true, true, true, 0),
            ("integer", Some("W"), true, true, false, 0),
            ("oneof", None, true, false, false, 2),
            ("block", None, false, true, false, 2),
        ];
        assert_eq!(shapes, expected);
        assert!(["[a", "a]", "<>", "a|"].into_iter().all(|syntax| parse(syntax).is_none()));
    }

    #[test]
    fn every_command_is_documented() {
        let tables = [Table::new(), Table::for_sentinel()];
        let specs = tables.iter().flat_map(Table::iter).map(|(_, row)| row.spec);
        let faulty = specs.filter(|spec| {
            parse(spec.syntax).is_none() || spec.summary.is_empty() || spec.since.is_empty()
        });
        assert_eq!(faulty.map(|spec| spec.name).collect::<Vec<_>>(), [""; 0]);
    }
}
