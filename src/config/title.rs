//! `proc-title-template`: text with variables in braces, where `{{` is a brace.

use std::os::unix::ffi::OsStrExt;

use super::Config;

enum Piece<'a> {
    Text(&'a [u8]),
    Variable(Variable),
}

/// Gives its value, from the configuration and the name of the process.
type Variable = fn(&Config, &[u8]) -> Vec<u8>;

const VARIABLES: [(&str, Variable); 7] = [
    ("title", |_, name| name.into()),
    ("listen-addr", |config, _| listen_address(config).into()),
    ("server-mode", |config, _| server_mode(config).into()),
    ("config-file", |config, _| match &config.source.file {
        Some(file) => file.as_os_str().as_bytes().into(),
        None => "-".into(),
    }),
    ("port", |config, _| config.network.port.to_string().into()),
    ("tls-port", |config, _| config.tls.port.to_string().into()),
    ("unixsocket", |config, _| config.network.unixsocket.clone().into()),
];

fn listen_address(config: &Config) -> String {
    let host = config.network.bind.first().map_or("*", String::as_str);
    match (config.network.port, config.tls.port) {
        (0, 0) => format!("unixsocket:{}", config.network.unixsocket),
        (0, port) | (port, _) => format!("{host}:{port}"),
    }
}

fn server_mode(config: &Config) -> &'static str {
    if config.cluster.enabled {
        "[cluster]"
    } else if config.source.is_sentinel {
        "[sentinel]"
    } else {
        ""
    }
}

fn parse(mut template: &[u8]) -> Option<Vec<Piece<'_>>> {
    let mut pieces = Vec::new();
    while let Some(open) = memchr::memchr(b'{', template) {
        let rest = &template[open + 1..];
        if let Some(rest) = rest.strip_prefix(b"{") {
            pieces.push(Piece::Text(&template[..=open]));
            template = rest;
            continue;
        }
        let close = memchr::memchr(b'}', rest)?;
        let (_, variable) = VARIABLES.iter().find(|(name, _)| name.as_bytes() == &rest[..close])?;
        pieces.extend([Piece::Text(&template[..open]), Piece::Variable(*variable)]);
        template = &rest[close + 1..];
    }
    pieces.push(Piece::Text(template));
    Some(pieces)
}

pub(super) fn is_template(text: &[u8]) -> bool {
    const LONGEST: usize = 4096;
    text.len() <= LONGEST && !text.trim_ascii().is_empty() && parse(text).is_some()
}

impl Config {
    /// The title of the process called `name`. It is never empty.
    pub fn process_title(&self, name: &[u8]) -> Vec<u8> {
        let mut title = Vec::new();
        for piece in parse(self.general.proc_title_template.as_bytes()).unwrap_or_default() {
            match piece {
                Piece::Text(text) => title.extend(text),
                Piece::Variable(value) => title.extend(value(self, name)),
            }
        }
        match title.trim_ascii() {
            [] => name.into(),
            title => title.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_filled_in() {
        let mut config = Config::default();
        assert_eq!(config.process_title(b"x"), b"x *:6379");
        config.network.port = 0;
        config.network.unixsocket = "/s".into();
        config.cluster.enabled = true;
        assert_eq!(config.process_title(b"x"), b"x unixsocket:/s [cluster]");
        config.tls.port = 7;
        config.general.proc_title_template = "{{{listen-addr}} {port} {config-file}".into();
        assert_eq!(config.process_title(b"x"), b"{*:7} 0 -");
    }

    #[test]
    fn a_template_is_not_blank_and_names_only_known_variables() {
        for text in ["", " ", "{title", "{name}", "{}"] {
            assert!(!is_template(text.as_bytes()), "{text}");
        }
    }
}
