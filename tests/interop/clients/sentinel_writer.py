"""Writes numbers through the Sentinels at the given addresses until its input closes.

It prints "writing" once the replicas have its first writes. At the end it prints the longest
time between two writes that survived, in milliseconds, and how many writes were acknowledged,
lost, and refused for want of replicas.
"""

import itertools
import select
import sys
import time

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry
from redis.sentinel import Sentinel

TIMEOUT = 0.5
PAUSE = 0.002
WARM_UP = 200
REPLICAS = 2


class Writer:
    def __init__(self, addresses: list[str]) -> None:
        pairs = [
            (host, int(port)) for host, port in (it.split(":") for it in addresses)
        ]
        sentinel = Sentinel(
            pairs, socket_timeout=TIMEOUT, socket_connect_timeout=TIMEOUT
        )
        self.master: Redis = sentinel.master_for("main", retry=Retry(NoBackoff(), 0))
        self.numbers = itertools.count()
        self.acknowledged: dict[int, float] = {}
        self.refused = 0

    def write(self) -> None:
        number = next(self.numbers)
        try:
            self.master.sadd("numbers", number)
            self.acknowledged[number] = time.monotonic()
        except RedisError as error:
            self.refused += "NOREPLICAS" in str(error)
            # The next connection asks the Sentinels again.
            self.master.connection_pool.disconnect()
            time.sleep(0.02)
        time.sleep(PAUSE)

    def write_more(self, count: int) -> None:
        goal = len(self.acknowledged) + count
        while len(self.acknowledged) < goal:
            self.write()


def main() -> None:
    writer = Writer(sys.argv[1:])
    writer.write_more(WARM_UP)
    while writer.master.wait(REPLICAS, 100) != REPLICAS:
        writer.write()
    replicated = set(writer.acknowledged)
    print("writing", flush=True)
    while not select.select([sys.stdin], [], [], 0)[0]:
        writer.write()
    writer.write_more(WARM_UP)
    kept = {int(member) for member in writer.master.smembers("numbers")}
    assert replicated <= kept, "writes that every replica had are gone"
    assert max(writer.acknowledged) in kept, "the client still writes to the old master"
    times = [at for number, at in writer.acknowledged.items() if number in kept]
    gap = max(later - earlier for earlier, later in itertools.pairwise(times))
    total = len(writer.acknowledged)
    print(round(gap * 1000), total, total - len(times), writer.refused)


if __name__ == "__main__":
    main()
