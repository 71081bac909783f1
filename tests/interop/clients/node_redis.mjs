// node-redis, on the port in REDIS_PORT.
import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { createClient, WatchError } from "redis";

const url = `redis://127.0.0.1:${process.env.REDIS_PORT}`;

for (const RESP of /** @type {const} */ ([2, 3])) {
  const client = await createClient({ url, RESP }).connect();
  const other = await client.duplicate().connect();
  await client.flushAll();
  assert.equal((await client.clientInfo()).resp, RESP);

  await client.hSet("user", { name: "café", visits: 1 });
  assert.deepEqual({ ...(await client.hGetAll("user")) }, { name: "café", visits: "1" });
  const scores = [
    { value: "low", score: -1.5 },
    { value: "high", score: Infinity },
  ];
  await client.zAdd("board", scores);
  assert.deepEqual(await client.zRangeWithScores("board", 0, -1), scores);
  await client.xAdd("log", "1-1", { event: "login" });
  assert.equal((await client.xInfoStream("log"))["last-generated-id"], "1-1");

  const keys = new Set();
  for await (const page of client.scanIterator()) page.forEach((key) => keys.add(key));
  assert.deepEqual(keys, new Set(["user", "board", "log"]));

  await client.watch("count");
  await other.incr("count");
  await assert.rejects(client.multi().incr("count").exec(), WatchError);
  assert.deepEqual(await client.multi().incr("count").get("count").exec(), [2, "2"]);

  const popped = other.blPop("work", 0);
  await client.rPush("work", "job");
  assert.deepEqual(await popped, { key: "work", element: "job" });

  const inbox = new EventEmitter();
  await other.sSubscribe("news", (text) => inbox.emit("message", text));
  const message = once(inbox, "message");
  assert.equal(await client.sPublish("news", "hello"), 1);
  assert.deepEqual(await message, ["hello"]);

  await Promise.all([client.close(), other.close()]);
}

// The cache on the client's side answers until the server invalidates it.
const writer = await createClient({ url }).connect();
const reader = await createClient({ url, RESP: 3, clientSideCache: {} }).connect();
await writer.set("cached", "old");
await writer.configResetStat();
for (let read = 0; read < 10; read++) assert.equal(await reader.get("cached"), "old");
assert.match(String(await writer.info("commandstats")), /cmdstat_get:calls=1,/);
await writer.set("cached", "new");
await reader.ping();
assert.equal(await reader.get("cached"), "new");
await Promise.all([writer.close(), reader.close()]);
