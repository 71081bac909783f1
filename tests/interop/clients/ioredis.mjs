// ioredis, on the port in REDIS_PORT.
import assert from "node:assert/strict";
import { once } from "node:events";
import { Redis } from "ioredis";

const client = new Redis(Number(process.env.REDIS_PORT), "127.0.0.1", {
  db: 3,
  enableAutoPipelining: true,
});

const numbers = Array.from({ length: 1000 }, (_, index) => index + 1);
assert.deepEqual(await Promise.all(numbers.map(() => client.incr("count"))), numbers);

const bytes = Buffer.from([0, 255, 13, 10]);
await client.set("bytes", bytes);
assert.deepEqual(await client.getBuffer("bytes"), bytes);

const replies = await client.multi().hset("user", { a: 1 }).incr("user").hgetall("user").exec();
assert.match(String(replies?.[1][0]), /WRONGTYPE/);
assert.deepEqual(replies?.[2], [null, { a: "1" }]);

assert.equal(await client.eval("return cjson.decode(ARGV[1]).a + 1", 0, '{"a":41}'), 42);

await client.mset(Object.fromEntries(numbers.map((number) => [`item:${number}`, number])));
const pages = await client.scanStream({ match: "item:*" }).toArray();
assert.equal(new Set(pages.flat()).size, numbers.length);

const monitor = await client.monitor();
const watched = once(monitor, "monitor");
await client.echo("two words");
assert.deepEqual((await watched)[1], ["echo", "two words"]);
monitor.disconnect();

// A subscriber whose connection is cut comes back with its subscriptions.
const subscriber = client.duplicate();
await subscriber.subscribe("news");
const closed = once(subscriber, "close");
assert.equal(await client.call("CLIENT", "KILL", "TYPE", "pubsub"), 1);
await closed;
const message = once(subscriber, "message");
while ((await client.publish("news", "back")) === 0);
assert.deepEqual(await message, ["news", "back"]);

assert.deepEqual(await Promise.all([subscriber.quit(), client.quit()]), ["OK", "OK"]);
