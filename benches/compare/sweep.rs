//! Every data command on small, usual and large values, as `sweep.txt` lists them.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::load::Load;
use crate::speed::{cost, medians};
use crate::support::server::Server;
use crate::{Run, start};

const REQUESTS: &str = include_str!("sweep.txt");

struct Size {
    name: &'static str,
    /// The elements of a collection.
    elements: usize,
    /// The bytes of a string.
    bytes: usize,
    keys: u64,
    depth: usize,
}

const SIZES: [Size; 3] = [
    Size { name: "small", elements: 5, bytes: 16, keys: 2000, depth: 16 },
    Size { name: "usual", elements: 100, bytes: 1 << 10, keys: 1000, depth: 16 },
    Size { name: "large", elements: 5000, bytes: 100 << 10, keys: 20, depth: 2 },
];

impl Size {
    /// Replaces the placeholders that `sweep.txt` explains, but for `#`.
    fn expand(&self, template: &str) -> String {
        let words = template.split(' ').map(|word| match word.strip_prefix("EACH:") {
            Some(group) => {
                let each = (0..self.elements).map(|n| group.replace('@', &n.to_string()));
                each.collect::<Vec<_>>().join(" ").replace(',', " ")
            }
            None if word == "VALUE" => {
                let text = (0..).flat_map(|n: usize| format!("{n}:item,").into_bytes());
                text.take(self.bytes).map(char::from).collect()
            }
            None => word.replace('@', &(self.elements / 2).to_string()),
        });
        words.collect::<Vec<_>>().join(" ")
    }

    fn fill(&self, server: &Server, templates: &[&str]) {
        let mut client = server.client();
        client.run("FLUSHALL");
        for template in templates {
            let (is_repeated, template) =
                template.strip_prefix("EACH ").map_or((false, *template), |rest| (true, rest));
            let lines: Vec<_> = if is_repeated {
                (0..self.elements).map(|n| template.replace('@', &n.to_string())).collect()
            } else {
                vec![self.expand(template)]
            };
            for key in (0..self.keys).map(|key| format!("{key:012}")) {
                client.pipeline(lines.iter().map(|line| line.replace('#', &key)));
            }
        }
    }
}

pub fn measure(run: &Run) {
    let lines = || REQUESTS.lines().filter(|line| !line.is_empty() && !line.starts_with("//"));
    let servers: Vec<_> = run.binaries.iter().map(|binary| start(binary, "")).collect();
    let servers: Vec<_> = servers.iter().collect();
    let mut leads = Vec::new();
    for size in &SIZES {
        let mut fill = Vec::new();
        let mut is_filled = false;
        for line in lines() {
            if let Some(templates) = line.strip_prefix("= ") {
                fill = templates.split(" ; ").collect();
                is_filled = false;
                continue;
            }
            let name = format!("sweep {} {line}", size.name).replace('|', "\\|");
            run.row(&name, "ns a request", || {
                if !std::mem::replace(&mut is_filled, true) {
                    for server in &servers {
                        size.fill(server, &fill);
                    }
                }
                let template = &size.expand(line);
                let load = Load { template, keys: size.keys, connections: 8, depth: size.depth };
                let costs = medians(&servers, 3, |server| {
                    if !knows(server, line) {
                        return f64::NAN;
                    }
                    cost(server, load, load.connect(server), Duration::from_millis(30))
                });
                let others = costs[1..].iter().copied().filter(|cost| !cost.is_nan());
                if let Some(best) = others.reduce(f64::min) {
                    leads.push((best / costs[0], name.clone()));
                }
                costs
            });
        }
    }
    if !leads.is_empty() {
        summarize(leads);
    }
    if run.wants("sweep") {
        list_missing(servers[0]);
    }
}

/// Some commands are only Redis's, and some only Valkey's.
fn knows(server: &Server, request: &str) -> bool {
    let mut client = server.client();
    request
        .split(" ; ")
        .filter_map(|command| command.split(' ').next())
        .all(|name| client.run(&format!("COMMAND INFO {name}")).items()[0] != "$-1")
}

fn summarize(mut leads: Vec<(f64, String)>) {
    let mean = (leads.iter().map(|(lead, _)| lead.ln()).sum::<f64>() / leads.len() as f64).exp();
    println!(
        "\nThe geometric mean of {} leads over the best other server is {mean:.2}.",
        leads.len()
    );
    leads.sort_by(|a, b| a.0.total_cmp(&b.0));
    for (lead, name) in leads.iter().take_while(|(lead, _)| *lead < 1.0) {
        println!("- Behind, at {lead:.2}: {name}");
    }
}

/// Names the commands that read or write keys, and are in no request.
fn list_missing(server: &Server) {
    let swept: BTreeSet<_> = REQUESTS.split_whitespace().map(str::to_lowercase).collect();
    let mut client = server.client();
    let mut missing = BTreeSet::new();
    for category in ["read", "write"] {
        let names = client.run(&format!("ACL CAT {category}"));
        let names = names.items().iter().map(|name| name.text());
        missing.extend(names.filter(|name| !name.split('|').all(|word| swept.contains(word))));
    }
    println!("\nNot swept: {}", Vec::from_iter(missing).join(", "));
}
