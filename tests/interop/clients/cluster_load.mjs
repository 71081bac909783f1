// Keeps rewriting keys through ioredis's cluster client, and reports as cluster_load.py does.

import console from "node:console";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

import { Cluster } from "ioredis";

const KEYS = 500;

const client = new Cluster([{ host: process.argv[2], port: Number(process.argv[3]) }], {
  redisOptions: { commandTimeout: 5000, connectTimeout: 2000 },
});
client.on("error", (error) => console.error(String(error)));

/** @type {Map<string, number>} */
const acknowledged = new Map();
let counts = { writes: 0, errors: 0, lost: 0 };
/** Writes that must go through before the next report; 0 if none has been asked for. */
let writesOwed = 0;

createInterface({ input: process.stdin })
  .on("line", () => (writesOwed = KEYS))
  .on("close", () => process.exit(0));

for (let version = 0; ; version += 1) {
  const key = `node:${version % KEYS}`;
  try {
    const old = await client.set(key, version, "GET");
    counts.writes += 1;
    counts.lost += Number(Number(old ?? -1) < (acknowledged.get(key) ?? -1));
    acknowledged.set(key, version);
  } catch (error) {
    console.error(`${key}: ${String(error)}`);
    counts.errors += 1;
    writesOwed &&= KEYS;
    await sleep(100);
    continue;
  }
  if (writesOwed === 0) {
    await sleep(1);
  } else if (--writesOwed === 0) {
    console.log(`${counts.writes} ${counts.errors} ${counts.lost}`);
    counts = { writes: 0, errors: 0, lost: 0 };
  }
}
