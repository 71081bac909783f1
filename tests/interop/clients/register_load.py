"""Reads and writes registers from several threads until its input closes.

The arguments are "sentinel" or "cluster", then addresses. It prints "running" at first, and at the
end a line for each operation that may have taken effect: its key, "get" or "set", the value, and
the nanoseconds at which it began and ended. A write whose outcome is unknown has no end.
"""

import itertools
import random
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from redis import RedisError, ResponseError
from redis.backoff import NoBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.exceptions import RedisClusterException
from redis.retry import Retry
from redis.sentinel import Sentinel

THREADS = 4
OPERATIONS_PER_KEY = 12
PAUSE = 0.01
# No request is sent twice, since the first may have taken effect.
OPTIONS: dict[str, Any] = {
    "socket_timeout": 0.7,
    "socket_connect_timeout": 0.3,
    "retry": Retry(NoBackoff(), 0),
}
FAILURES = (RedisError, RedisClusterException)

Address = tuple[str, int]
Execute = Callable[..., Any]


def through_sentinels(addresses: list[Address]) -> Execute:
    master: Any = Sentinel(addresses, **OPTIONS).master_for("main")

    def execute(*words: object) -> Any:
        try:
            return master.execute_command(*words)
        except RedisError:
            # The next connection asks the Sentinels again.
            master.connection_pool.disconnect()
            raise

    return execute


def through_cluster(addresses: list[Address]) -> Execute:
    node: Any = ClusterNode
    nodes = [node(host, port) for host, port in addresses]
    cluster: Any = RedisCluster(startup_nodes=nodes, **OPTIONS)

    def execute(*words: object) -> Any:
        try:
            owner = cluster.get_node_from_key(words[1])
            return cluster.execute_command(*words, target_nodes=owner)
        except FAILURES:
            cluster.nodes_manager.initialize()
            raise

    return execute


class Load:
    def __init__(self) -> None:
        self.numbers = itertools.count(1)
        self.lines: list[str] = []
        self.stop = threading.Event()

    def operate(self, execute: Execute, key: int, value: int | None) -> bool:
        """Tells whether it was answered."""
        name = f"{{b}}{key}"
        began = time.monotonic_ns()
        try:
            if value is None:
                done = f"get {int(execute('GET', name) or 0)}"
            else:
                execute("SET", name, value)
                done = f"set {value}"
        except FAILURES as error:
            if value is not None and not isinstance(error, ResponseError):
                self.lines.append(f"{key} set {value} {began}")
            time.sleep(5 * PAUSE)
            return False
        self.lines.append(f"{key} {done} {began} {time.monotonic_ns()}")
        return True

    def run(self, execute: Execute) -> None:
        while not self.stop.wait(random.uniform(0, 2 * PAUSE)):
            number = next(self.numbers)
            value = number if random.random() < 0.5 else None
            self.operate(execute, number // OPERATIONS_PER_KEY, value)


def main() -> None:
    pairs = (address.split(":") for address in sys.argv[2:])
    addresses = [(host, int(port)) for host, port in pairs]
    connect = through_sentinels if sys.argv[1] == "sentinel" else through_cluster
    load = Load()
    threads = [
        threading.Thread(target=load.run, args=[connect(addresses)])
        for _ in range(THREADS)
    ]
    for thread in threads:
        thread.start()
    print("running", flush=True)
    sys.stdin.read()
    load.stop.set()
    for thread in threads:
        thread.join()
    execute = connect(addresses)
    for key in range(next(load.numbers) // OPERATIONS_PER_KEY + 1):
        assert any(load.operate(execute, key, None) for _ in range(200)), "no master"
    print("\n".join(load.lines))


if __name__ == "__main__":
    main()
