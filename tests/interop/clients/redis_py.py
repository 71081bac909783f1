"""redis-py, on the port in REDIS_PORT."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis
import redis.asyncio
from redis.cache import CacheConfig

from waiting import PATIENCE, until

URL = f"redis://127.0.0.1:{os.environ['REDIS_PORT']}"


def connect(**options: object) -> Any:
    """The library types each reply as a wide union, which no assertion could index."""
    return redis.Redis.from_url(
        URL, decode_responses=True, socket_timeout=PATIENCE, **options
    )


def parses_each_type(client: Any) -> None:
    assert client.set("name", "café", ex=1000) and client.get("name") == "café"
    assert 0 < client.ttl("name") <= 1000
    assert client.incrbyfloat("price", 1.5) == 1.5
    assert client.hset("user", mapping={"a": 1, "b": 2}) == 2
    assert client.hgetall("user") == {"a": "1", "b": "2"}
    assert client.hexpire("user", 1000, "a", "absent") == [1, -2]
    client.rpush("list", "x", "y")
    assert list(client.blpop("list")) == ["list", "x"]
    client.sadd("set", *range(1000))
    assert set(client.sscan_iter("set")) == {str(n) for n in range(1000)}
    client.zadd("board", {"a": 1.5, "b": float("inf")})
    scores = client.zrange("board", 0, -1, withscores=True)
    assert dict(scores) == {"a": 1.5, "b": float("inf")}
    entry = client.xadd("log", {"event": "login"})
    client.xgroup_create("log", "readers", id=0)
    client.xreadgroup("readers", "one", {"log": ">"})
    claimed = client.xautoclaim("log", "readers", "two", 0)
    assert claimed[1] == [(entry, {"event": "login"})]
    assert client.xpending("log", "readers")["pending"] == 1
    assert client.xack("log", "readers", entry) == 1
    assert client.info()["db0"]["keys"] == 7
    assert client.client_info()["lib-name"].startswith("redis-py")
    assert client.acl_getuser("default")["enabled"]
    assert client.command_getkeys("mset", "a", "1", "b", "2") == ["a", "b"]


def retries_a_watched_transaction(client: Any) -> None:
    seen = []

    def double(pipeline: Any) -> None:
        seen.append(int(pipeline.get("watched")))
        if len(seen) == 1:
            client.set("watched", 10)
        pipeline.multi()
        pipeline.set("watched", seen[-1] * 2)

    client.set("watched", 1)
    client.transaction(double, "watched")
    assert (seen, client.get("watched")) == ([1, 10], "20")


def reloads_a_flushed_script(client: Any) -> None:
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert add(["sum"], [2]) == 2
    client.script_flush()
    assert add(["sum"], [3]) == 5


def subscribes(client: Any) -> None:
    with client.pubsub() as subscriber:
        subscriber.psubscribe("news.*")
        assert subscriber.get_message(timeout=PATIENCE)["type"] == "psubscribe"
        assert client.publish("news.today", "hello") == 1
        message = subscriber.get_message(timeout=PATIENCE)
        assert (message["channel"], message["data"]) == ("news.today", "hello")


def locks_exclude_each_other(client: Any) -> None:
    def increment(_: int) -> None:
        with client.lock("lock", timeout=1000, sleep=0.001) as lock:
            count = int(client.get("count") or 0)
            assert lock.extend(1000) and lock.owned()
            client.set("count", count + 1)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(increment, range(40)))
    assert client.get("count") == "40"
    abandoned = client.lock("lock", timeout=0.05)
    assert abandoned.acquire()
    assert client.lock("lock").acquire(blocking_timeout=PATIENCE)
    assert not abandoned.owned()


def caches_until_invalidated() -> None:
    writer, reader = connect(), connect(protocol=3, cache_config=CacheConfig())
    writer.set("cached", "old")
    writer.config_resetstat()
    assert [reader.get("cached") for _ in range(10)] == ["old"] * 10
    assert writer.info("commandstats")["cmdstat_get"]["calls"] == 1
    writer.set("cached", "new")
    until("the write invalidates", lambda: reader.get("cached") == "new")
    writer.flushall()
    until("the flush invalidates", lambda: reader.get("cached") is None)


async def works_under_asyncio(protocol: int) -> None:
    client: Any = redis.asyncio.from_url(
        URL, protocol=protocol, socket_timeout=PATIENCE
    )
    consumers = asyncio.gather(*(client.blpop("work") for _ in range(20)))
    async with client.pipeline() as pipeline:
        for number in range(20):
            pipeline.rpush("work", number)
        await pipeline.execute()
    assert sorted(int(item) for _, item in await consumers) == list(range(20))
    async with client.lock("turn"):
        assert not await client.lock("turn").acquire(blocking=False)
    async with client.pubsub() as subscriber:
        await subscriber.subscribe("bytes")
        assert (await subscriber.get_message(timeout=PATIENCE))["data"] == 1
        await client.publish("bytes", b"\xff\r\n")
        assert (await subscriber.get_message(timeout=PATIENCE))["data"] == b"\xff\r\n"
    await client.aclose()


for protocol in (2, 3):
    with connect(protocol=protocol) as client:
        client.flushall()
        assert int(client.client_info()["resp"]) == protocol
        parses_each_type(client)
        retries_a_watched_transaction(client)
        reloads_a_flushed_script(client)
        subscribes(client)
        locks_exclude_each_other(client)
    asyncio.run(works_under_asyncio(protocol))
caches_until_invalidated()
