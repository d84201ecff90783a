import { on } from "node:events";
import { type MessagePort, parentPort, workerData } from "node:worker_threads";
import { messageOf, TfoctlError } from "../base/error.js";
import { logTo } from "../base/log.js";
import { Quota } from "../base/quota.js";
import { type WorkerCall, type WorkerMessage, workerFailed } from "./thread.js";
import { LocalWorker } from "./worker.js";

// The entry of an engine thread. It ends by itself once its worker is closed.

/** The main thread's log has a limit of its own; this one bounds the queue between the two. */
const logQuota = new Quota(1000);
const port = parentPort as MessagePort;
const post = (message: WorkerMessage): void => port.postMessage(message);

async function answer(work: () => Promise<unknown>): Promise<void> {
  try {
    post({ kind: "result", value: await work() });
  } catch (error) {
    const { code, problem, remedy } = error instanceof TfoctlError ? error : workerFailed(messageOf(error));
    post({ kind: "failure", failure: { code, problem, remedy } });
  }
}

async function serve(worker: LocalWorker): Promise<void> {
  for await (const [call] of on(port, "message")) {
    const { method, values } = call as WorkerCall;
    await answer(() => Reflect.apply(worker[method], worker, values));
    if (method === "close") return;
  }
}

await answer(async () => {
  const worker = await LocalWorker.open(workerData, {
    log: logTo((level, fields, message) => logQuota.take() && post({ kind: "log", level, fields, message })),
    onHandshake: (handshake) => post({ kind: "handshake", handshake }),
    onFrame: (frame) => post({ kind: "frame", frame }),
  });
  void serve(worker);
});
