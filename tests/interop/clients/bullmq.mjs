// BullMQ, on the port in REDIS_PORT. Times are lower bounds only, which a slow machine also meets.
import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const connection = { host: "127.0.0.1", port: Number(process.env.REDIS_PORT) };

/**
 * Works on a queue until each of `jobs` has finished, and returns how they did.
 * @param {import("bullmq").Job[]} jobs
 * @param {import("bullmq").Processor} processor
 * @param {Partial<import("bullmq").WorkerOptions>} options
 */
async function finish(jobs, processor, options = {}) {
  const events = new QueueEvents(jobs[0].queueName, { connection, lastEventId: "0" });
  const worker = new Worker(jobs[0].queueName, processor, { connection, ...options });
  const outcomes = jobs.map((job) => job.waitUntilFinished(events).catch(String));
  const results = await Promise.all(outcomes);
  await Promise.all([worker.close(), events.close()]);
  return results;
}

/** @type {Record<string, (queue: Queue) => Promise<void>>} */
const scenarios = {
  async delays(queue) {
    const job = await queue.add("later", {}, { delay: 300 });
    assert.equal(await job.getState(), "delayed");
    const [started] = await finish([job], async () => Date.now());
    assert.ok(started >= job.timestamp + 300);
  },

  async priorities(queue) {
    const jobs = await queue.addBulk(
      [3, 1, 2].map((priority) => ({ name: "ranked", data: {}, opts: { priority } })),
    );
    let turn = 0;
    assert.deepEqual(await finish(jobs, async () => ++turn), [3, 1, 2]);
  },

  async retries(queue) {
    const options = { attempts: 3, backoff: { type: "exponential", delay: 20 } };
    const jobs = [
      await queue.add("recovers", { failures: 2 }, options),
      await queue.add("fails", { failures: 3 }, options),
    ];
    const results = await finish(jobs, async (job) => {
      if (job.attemptsMade < job.data.failures) throw new Error(`attempt ${job.attemptsMade}`);
      return job.attemptsMade;
    });
    assert.deepEqual(results, [2, "Error: attempt 2"]);
    assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 1, failed: 1 });
  },

  async flows(queue) {
    /** @type {(value: number, ...children: any[]) => import("bullmq").FlowJob} */
    const node = (value, ...children) => ({
      name: "sum",
      queueName: queue.name,
      data: { value },
      children,
    });
    const producer = new FlowProducer({ connection });
    const { job } = await producer.add(node(1, node(20, node(300), node(4000)), node(50000)));
    assert.equal(await job.getState(), "waiting-children");
    const results = await finish([job], async (job) =>
      Object.values(await job.getChildrenValues()).reduce((a, b) => a + b, job.data.value),
    );
    assert.deepEqual(results, [54321]);
    await producer.close();
  },

  async limits(queue) {
    const jobs = await queue.addBulk(Array.from({ length: 6 }, () => ({ name: "call", data: {} })));
    const start = Date.now();
    const options = { concurrency: 6, limiter: { max: 2, duration: 300 } };
    const times = await finish(jobs, async () => Date.now() - start, options);
    // Each window opens with its first job, and is measured in whole milliseconds.
    times.forEach((time, index) => assert.ok(time >= Math.floor(index / 2) * 299, `${times}`));
  },

  async killed(queue) {
    const job = await queue.add("orphan", {});
    const doomed = fork(new URL("bullmq_worker.mjs", import.meta.url));
    await once(doomed, "message");
    doomed.kill("SIGKILL");
    await once(doomed, "exit");
    assert.equal(await job.getState(), "active");
    const results = await finish([job], async (job) => job.stalledCounter, { stalledInterval: 100 });
    assert.deepEqual(results, [1]);
  },
};

for (const [name, scenario] of Object.entries(scenarios)) {
  console.log(name);
  const queue = new Queue(name, { connection });
  await scenario(queue);
  await queue.obliterate();
  assert.equal(await queue.getJobCountByTypes(), 0);
  await queue.close();
}
