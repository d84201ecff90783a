// Loaded into every thread of the agent. On SIGURG each collects its garbage, and prints its bytes of data and code.
import { writeSync } from "node:fs";
import { getHeapCodeStatistics } from "node:v8";
import { BroadcastChannel, isMainThread } from "node:worker_threads";

function report(): void {
  // The second waits for the first one's sweep of array buffers.
  gc?.();
  gc?.();
  // V8 goes on compiling for minutes, as rare paths such as a reload grow warm. That is bounded, and no leak.
  const { code_and_metadata_size, bytecode_and_metadata_size } = getHeapCodeStatistics();
  const code = code_and_metadata_size + bytecode_and_metadata_size;
  writeSync(1, `heap ${process.memoryUsage().heapUsed - code} ${code}\n`);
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
