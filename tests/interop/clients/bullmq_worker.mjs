// A BullMQ worker that takes one job of the queue "killed", says so, and never finishes it.
import { Worker } from "bullmq";

const connection = { host: "127.0.0.1", port: Number(process.env.REDIS_PORT) };
const hang = () => new Promise(() => process.send?.("working"));
new Worker("killed", hang, { connection, lockDuration: 500, skipStalledCheck: true });
process.on("disconnect", () => process.exit(1));
