//! Real client libraries and job queues, unmodified. The programs in `clients/` assert the results.

use std::collections::HashMap;

use redis::{RedisResult, TypedCommands};

use crate::peers::client_program;
use crate::support::PATIENCE;
use crate::support::server::Server;

#[track_caller]
fn run(program: &str) {
    let server = Server::start("");
    let mut command = client_program(program);
    command.env("REDIS_PORT", server.port().to_string()).env_remove("PYTHONOPTIMIZE");
    let output = command.output().expect("the interpreter runs");
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{program}: {}\n{stdout}\n{stderr}", output.status);
    assert_ne!(server.client().info("rdb_changes_since_last_save"), "0", "{program} wrote nothing");
}

#[test]
fn redis_py_parses_replies_locks_and_caches() {
    run("redis_py.py");
}

#[test]
fn ioredis_pipelines_scans_and_reconnects() {
    run("ioredis.mjs");
}

#[test]
fn node_redis_parses_replies_and_caches() {
    run("node_redis.mjs");
}

#[test]
fn bullmq_delays_retries_limits_and_recovers_jobs() {
    run("bullmq.mjs");
}

#[test]
fn celery_runs_chains_chords_and_retries() {
    run("celery_app.py");
}

#[test]
fn rq_runs_dependent_scheduled_and_retried_jobs() {
    run("rq_app.py");
}

#[test]
fn sidekiq_runs_schedules_retries_and_buries_jobs() {
    run("sidekiq_app.rb");
}

#[test]
fn django_caches_values_pages_and_sessions() {
    run("django_app.py");
}

#[test]
fn the_redis_crate_transacts_scripts_and_subscribes() -> RedisResult<()> {
    for protocol in ["resp2", "resp3"] {
        let server = Server::start("--requirepass secret");
        let url = format!("redis://:secret@127.0.0.1:{}/1?protocol={protocol}", server.port());
        let client = redis::Client::open(url)?;
        let (mut one, mut other) = (client.get_connection()?, client.get_connection()?);
        other.set_read_timeout(Some(PATIENCE))?;

        let user = HashMap::from([("name".to_owned(), "café".to_owned())]);
        one.hset("user", "name", "café")?;
        assert_eq!(one.hgetall("user")?, user);
        one.zadd("board", "top", 1.5)?;
        assert_eq!(one.zrange_withscores("board", 0, -1)?, [("top".to_owned(), 1.5)]);
        assert_eq!(one.incr("user", 1).unwrap_err().code(), Some("WRONGTYPE"));

        let mut attempts = 0;
        let (count,): (i64,) = redis::transaction(&mut one, &["count"], |connection, pipeline| {
            attempts += 1;
            if attempts == 1 {
                other.set("count", 10)?;
            }
            pipeline.incr("count", 1).query(connection)
        })?;
        assert_eq!((attempts, count), (2, 11));

        let mut script = redis::cmd("EVAL");
        script.arg("return redis.call('INCRBY', KEYS[1], ARGV[1])").arg(1).arg("count").arg(4);
        assert_eq!(script.query::<i64>(&mut one)?, 15);

        let mut subscriber = other.as_pubsub();
        subscriber.subscribe("news")?;
        assert_eq!(one.publish("news", "hello")?, 1);
        assert_eq!(subscriber.get_message()?.get_payload::<String>()?, "hello");
    }
    Ok(())
}
