// Loaded into every thread of the agent. On SIGURG each collects its garbage, and prints the bytes that are left.
import { writeSync } from "node:fs";
import { BroadcastChannel, isMainThread } from "node:worker_threads";

function report(): void {
  // The second waits for the first one's sweep of array buffers.
  gc?.();
  gc?.();
  writeSync(1, `heap ${process.memoryUsage().heapUsed}\n`);
}

const threads = new BroadcastChannel("heap-probe");
threads.onmessage = report;
threads.unref();
if (isMainThread) {
  process.on("SIGURG", () => {
    report();
    threads.postMessage("report");
  });
}
