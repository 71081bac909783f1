//! Turns the text of INFO into Prometheus's text format.

use std::collections::BTreeMap;

use super::names::{IDENTITY, KEPT, LABELLED, OF_REPLICA, PER_REPLICA, RENAMED};

type Labels<'a> = [(&'a str, &'a str)];

/// Each metric's lines, from its header on.
#[derive(Default)]
struct Families(BTreeMap<&'static str, String>);

impl Families {
    fn add(&mut self, name: &'static str, source: &str, labels: &Labels<'_>, value: f64) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let text = self.0.entry(name).or_insert_with(|| {
            format!("# HELP redis_{name} From {source}.\n# TYPE redis_{name} {kind}\n")
        });
        *text += &format!("redis_{name}{} {value}\n", braced(labels));
    }

    /// Adds those of the `wanted` parts that `parts` has.
    fn add_parts(
        &mut self,
        wanted: &[(&str, &'static str, f64)],
        parts: &str,
        labels: &Labels<'_>,
    ) {
        for &(source, name, divisor) in wanted {
            if let Some(value) = part(parts, source).and_then(number) {
                self.add(name, source, labels, value / divisor);
            }
        }
    }

    /// Adds the metrics of a field whose value has parts.
    fn add_compound(&mut self, field: &str, parts: &str) {
        for kind in LABELLED {
            if let Some(subject) = (kind.subject)(field) {
                self.add_parts(kind.parts, parts, &[(kind.label, subject)]);
            }
        }
        if field.starts_with("slave")
            && let [Some(ip), Some(port), Some(state)] =
                ["ip", "port", "state"].map(|name| part(parts, name))
        {
            let labels = [("slave_ip", ip), ("slave_port", port), ("slave_state", state)];
            self.add_parts(PER_REPLICA, parts, &labels);
        }
    }
}

fn braced(labels: &Labels<'_>) -> String {
    if labels.is_empty() {
        return String::new();
    }
    let escape = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let pairs: Vec<_> =
        labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
    format!("{{{}}}", pairs.join(","))
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "down" => Some(0.0),
        _ => text.parse().ok(),
    }
}

/// The value of `name` in `a=1,b=2`.
fn part<'a>(parts: &'a str, name: &str) -> Option<&'a str> {
    parts.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='))
}

pub fn render(info: &str, slow_log_len: usize) -> String {
    let fields: BTreeMap<_, _> = info.lines().filter_map(|line| line.split_once(':')).collect();
    let text = |name: &str| fields.get(name).copied().unwrap_or_default();
    let mut families = Families::default();
    families.add("up", "the server itself", &[], 1.0);
    families.add("slowlog_length", "SLOWLOG LEN", &[], slow_log_len as f64);
    families.add("instance_info", "INFO", &IDENTITY.map(|name| (name, text(name))), 1.0);
    if let Some(micros) = number(text("latest_fork_usec")) {
        families.add("latest_fork_seconds", "latest_fork_usec", &[], micros / 1e6);
    }

    let mut add_field = |field: &str, name, labels: &Labels<'_>| {
        if let Some(value) = number(text(field)) {
            families.add(name, field, labels, value);
        }
    };
    let master = ["master_host", "master_port"].map(|name| (name, text(name)));
    for &field in KEPT {
        add_field(field, field, &[]);
    }
    for &(field, name) in RENAMED {
        add_field(field, name, &[]);
    }
    for &(field, name) in OF_REPLICA {
        add_field(field, name, &master);
    }

    for (field, parts) in fields.iter() {
        families.add_compound(field, parts);
    }
    families.0.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_become_metrics_and_labels_stay_text() {
        let info = "master_host:a\"b\r\nmaster_link_status:up\r\ncmdstat_get:calls=2,usec=1500000\r\n\
                    db3:keys=7,expires=1\r\nslave0:ip=::1,port=1,state=online,offset=9,lag=0\r\n";
        let metrics = render(info, 0);
        for line in [
            r#"redis_master_link_up{master_host="a\"b",master_port=""} 1"#,
            r#"redis_commands_duration_seconds_total{cmd="get"} 1.5"#,
            r#"redis_db_keys{db="db3"} 7"#,
            r#"redis_connected_slave_offset_bytes{slave_ip="::1",slave_port="1",slave_state="online"} 9"#,
        ] {
            assert!(metrics.lines().any(|found| found == line), "{line} is not in {metrics}");
        }
    }

    #[test]
    fn a_monitored_masters_name_makes_no_metric() {
        let info = "master0:name=a,keys=5,calls=1,count=1,status=ok\r\n";
        assert_eq!(render(info, 0), render("", 0));
    }
}
