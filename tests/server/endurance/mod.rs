//! Long and random use of the whole server.

mod commands;
mod crossing;
mod crowds;
mod generator;
mod soak;
mod vocabulary;

/// A number from the environment, which makes a test longer or repeats one of its runs.
fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}
