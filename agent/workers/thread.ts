import { Worker as Thread } from "node:worker_threads";
import { TfoctlError } from "../base/error.js";
import type { LogFields, LogLevel } from "../base/log.js";
import type { DriverOptions } from "../drivers/ring-driver.js";
import type { TracedFrame, TracedHandshake } from "./contract.js";
import type { Worker, WorkerEvents } from "./worker.js";

export interface WorkerCall {
  readonly method: keyof Worker;
  readonly values: unknown[];
}

/** An error loses its class between threads. */
export type WorkerFailure = Pick<TfoctlError, "code" | "problem" | "remedy">;

/** The worker answers its start-up and then each call, in order. */
export type WorkerMessage =
  | { readonly kind: "result"; readonly value: unknown }
  | { readonly kind: "failure"; readonly failure: WorkerFailure }
  | { readonly kind: "log"; readonly level: LogLevel; readonly fields: LogFields; readonly message: string }
  | { readonly kind: "handshake"; readonly handshake: TracedHandshake }
  | { readonly kind: "frame"; readonly frame: TracedFrame };

export function workerFailed(reason: string): TfoctlError {
  const remedy = "Restart the agent, and report this as a bug.";
  return new TfoctlError("TFOCTL_WORKER_FAILED", `An engine thread failed: ${reason}.`, remedy);
}

/** Runs a LocalWorker in a thread of its own. */
export async function openWorkerThread(
  options: DriverOptions,
  events: WorkerEvents,
  onFailed: (error: Error) => void,
): Promise<Worker> {
  const thread = new Thread(new URL("./thread-main.js", import.meta.url), {
    workerData: options,
    transferList: options.mesh.ports.filter((port) => port !== undefined),
  });
  const waiting: { resolve(value: never): void; reject(error: Error): void }[] = [];
  let ended: Error | undefined;
  const answer = <Result>(): Promise<Result> =>
    ended ? Promise.reject(ended) : new Promise((resolve, reject) => waiting.push({ resolve, reject }));
  const call = <Result>(method: keyof Worker, ...values: unknown[]): Promise<Result> => {
    thread.postMessage({ method, values } satisfies WorkerCall);
    return answer();
  };

  thread.on("message", (message: WorkerMessage) => {
    if (message.kind === "log") events.log[message.level](message.fields, message.message);
    else if (message.kind === "handshake") events.onHandshake(message.handshake);
    else if (message.kind === "frame") events.onFrame(message.frame);
    else if (message.kind === "result") waiting.shift()?.resolve(message.value as never);
    else
      waiting.shift()?.reject(new TfoctlError(message.failure.code, message.failure.problem, message.failure.remedy));
  });
  thread.on("error", (error) => {
    ended = workerFailed(error.message);
    for (const caller of waiting.splice(0)) caller.reject(ended);
    onFailed(ended);
  });

  await answer();
  return {
    configure: (listeners, mtu) => call("configure", listeners, mtu),
    warmUp: (listener) => call("warmUp", listener),
    serveHooks: (hooks) => call("serveHooks", hooks),
    report: (slots) => call("report", slots),
    connections: (limit, selection) => call("connections", limit, selection),
    kill: (selection) => call("kill", selection),
    trace: (request) => call("trace", request),
    give: (giving) => call("give", giving),
    take: (channel) => call("take", channel),
    close: async () => {
      if (!ended) await call("close");
    },
  };
}
