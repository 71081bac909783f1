//! Sentinels, and a master with replicas for them to watch under the name `main`.

use std::fs;

use super::server::Server;
use super::wait_until;

/// Short periods, and no TILT however loaded the machine is.
pub const HURRY: &str = "SENTINEL DEBUG info-period 100 ping-period 200 ask-period 100 \
    publish-period 100 tilt-trigger 600000 tilt-period 1";

/// Makes a server that is yet to start a Sentinel, with `lines` in its `sentinel.conf`.
pub fn as_sentinel(mut server: Server, lines: &str) -> Server {
    server.add_config_file("sentinel.conf", lines);
    server.add_flags("--sentinel");
    server
}

pub fn file_of(sentinel: &Server) -> String {
    fs::read_to_string(sentinel.path("sentinel.conf")).unwrap()
}

pub struct Deployment {
    /// The first starts as the master.
    pub servers: Vec<Server>,
    pub sentinels: Vec<Server>,
}

impl Deployment {
    /// Starts them all, and waits until the Sentinels know everybody. Each of them gets `setup`.
    pub fn start(servers: Vec<Server>, sentinels: Vec<Server>, setup: &[&str]) -> Self {
        let (host, port) = (servers[0].host.clone(), servers[0].port());
        let servers: Vec<_> = servers.into_iter().map(Server::started).collect();
        servers[0].client().run("CONFIG SET repl-diskless-sync-delay 0");
        for replica in &servers[1..] {
            replica.client().run("CONFIG SET repl-diskless-sync-delay 0");
            replica.client().run(&format!("REPLICAOF {host} {port}"));
        }
        servers[1..].iter().for_each(|it| it.client().wait_for_info("master_link_status", "up"));
        let lines = format!("sentinel monitor main {host} {port} {}\n", sentinels.len() / 2 + 1);
        let start = |sentinel| {
            let sentinel = as_sentinel(sentinel, &lines).started();
            setup.iter().for_each(|line| _ = sentinel.client().run(line));
            sentinel
        };
        let deployment = Self { servers, sentinels: sentinels.into_iter().map(start).collect() };
        deployment.wait_for_discovery();
        deployment
    }

    fn wait_for_discovery(&self) {
        for sentinel in &self.sentinels {
            let mut client = sentinel.client();
            for (kind, all) in [("REPLICAS", &self.servers), ("SENTINELS", &self.sentinels)] {
                wait_until(&format!("the {kind} are discovered"), || {
                    let listed = client.run(&format!("SENTINEL {kind} main"));
                    let shown = listed.to_string();
                    listed.items().len() == all.len() - 1
                        && !shown.contains("disconnected")
                        && !shown.contains(r#""err""#)
                });
            }
        }
    }

    pub fn tell_sentinels(&self, line: &str) {
        self.sentinels.iter().for_each(|sentinel| _ = sentinel.client().run(line));
    }

    /// Stores `key` on the first master and all its replicas.
    pub fn store(&self, key: &str) {
        self.servers[0].client().run(&format!("SET {key} kept"));
        for server in &self.servers {
            wait_until("the key is replicated", || {
                server.client().run(&format!("EXISTS {key}")) == ":1"
            });
        }
    }

    /// The server that all the Sentinels name, if they agree.
    pub fn master(&self) -> Option<usize> {
        let ask =
            |sentinel: &Server| sentinel.client().run("SENTINEL GET-MASTER-ADDR-BY-NAME main");
        let ports: Vec<_> = self.sentinels.iter().map(|it| ask(it).items()[1].int()).collect();
        self.servers.iter().position(|it| ports.iter().all(|&port| port == i64::from(it.port())))
    }

    #[track_caller]
    pub fn wait_for_master_other_than(&self, old: usize) {
        wait_until("the Sentinels name another master", || {
            self.master().is_some_and(|it| it != old)
        });
    }

    /// Waits until every server follows the one that the Sentinels name, and returns that.
    #[track_caller]
    pub fn settle(&self) -> usize {
        let mut master = None;
        wait_until("every server follows the master", || {
            master = self.master();
            let Some(master) = master else { return false };
            self.servers.iter().enumerate().all(|(index, server)| {
                // A Sentinel may drop the connection at any moment.
                let info = server.client().try_call("INFO replication");
                let shows =
                    |text: &str| info.as_ref().is_ok_and(|it| it.to_string().contains(text));
                let port = format!("master_port:{}", self.servers[master].port());
                if index == master {
                    shows("role:master")
                } else {
                    shows(&port) && shows("status:up")
                }
            })
        });
        master.unwrap()
    }

    /// Waits until every server has what [`Self::store`] stored.
    #[track_caller]
    pub fn expect_everywhere(&self, key: &str) {
        for server in &self.servers {
            wait_until(&format!("{key} is on port {}", server.port()), || {
                server.client().try_call(&format!("GET {key}")).is_ok_and(|it| it == r#""kept""#)
            });
        }
    }

    /// Kills the first master, and restarts its only replica without data. Nobody is promoted
    /// until the replica has had its snapshot back.
    pub fn wait_out_a_blank_replica(&mut self) {
        self.store("before");
        self.servers[1].client().run("SAVE");
        let master = format!("--replicaof {} {}", self.servers[0].host, self.servers[0].port());
        self.servers[0].kill();
        let replica = &mut self.servers[1];
        replica.kill();
        fs::rename(replica.path("dump.rdb"), replica.path("aside.rdb")).unwrap();
        replica.add_flags(&master);
        replica.restart();
        let sentinel = &self.sentinels[0];
        let run_id = replica.client().info("run_id");
        wait_until("the restart is seen", || {
            sentinel.client().run("SENTINEL REPLICAS main").to_string().contains(&run_id)
        });
        let hurry = "SENTINEL SET main failover-timeout 1000 down-after-milliseconds 1000";
        sentinel.client().run(hurry);
        wait_until("two elections have found nobody", || {
            sentinel.log().matches("-failover-abort-no-good-slave").count() >= 2
        });
        assert!(!sentinel.log().contains("+selected-slave"));
        replica.kill();
        fs::rename(replica.path("aside.rdb"), replica.path("dump.rdb")).unwrap();
        replica.restart();
        self.wait_for_master_other_than(0);
        self.servers[0].restart();
        self.expect_everywhere("before");
    }

    /// Kills the first master, and brings it back empty once it has been replaced.
    pub fn survive_a_crash(&mut self) {
        self.store("before");
        self.servers[0].kill();
        self.tell_sentinels("SENTINEL SET main failover-timeout 3000 down-after-milliseconds 500");
        self.wait_for_master_other_than(0);
        self.tell_sentinels("SENTINEL SET main down-after-milliseconds 30000");
        self.servers[0].restart();
        assert_ne!(self.settle(), 0);
        self.expect_everywhere("before");
    }
}
