"""Keeps rewriting keys through redis-py's cluster client. Arguments: a node's host and port.

For each line of input it waits until a whole round of writes has gone through, and then prints the
writes, the errors and the lost writes since the last line. It ends with its input.
"""

import itertools
import select
import sys
import time
from collections import Counter

from redis.cluster import RedisCluster
from redis.exceptions import RedisClusterException, RedisError

KEYS = 500


def main() -> None:
    client = RedisCluster(
        sys.argv[1], int(sys.argv[2]), socket_timeout=5, socket_connect_timeout=2
    )
    acknowledged: dict[str, int] = {}
    counts: Counter[str] = Counter()
    writes_owed: int | None = None
    for version in itertools.count():
        key = f"python:{version % KEYS}"
        try:
            old = client.set(key, version, get=True)
        except (RedisError, RedisClusterException) as error:
            print(f"{key}: {error!r}", file=sys.stderr)
            counts["errors"] += 1
            writes_owed = None if writes_owed is None else KEYS
            time.sleep(0.1)
            continue
        counts["writes"] += 1
        counts["lost"] += (-1 if old is None else int(old)) < acknowledged.get(key, -1)
        acknowledged[key] = version
        if writes_owed is not None:
            writes_owed -= 1
        elif select.select([sys.stdin], [], [], 0.001)[0]:
            if not sys.stdin.readline():
                return
            writes_owed = KEYS
        if writes_owed == 0:
            print(counts["writes"], counts["errors"], counts["lost"], flush=True)
            counts.clear()
            writes_owed = None


if __name__ == "__main__":
    main()
