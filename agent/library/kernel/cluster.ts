import cluster, { type Worker } from "node:cluster";
import { randomUUID } from "node:crypto";
import type { EventEmitter } from "node:events";
import type { AddressInfo } from "node:net";
import ipaddr from "ipaddr.js";
import type { KernelCalls } from "../platform.js";
import { enableOn, type FastOpenStatus, off } from "./listener.js";

// Under cluster's round-robin policy only the primary holds the listening socket, so a worker asks it.

/** Node gives a message whose `cmd` begins with NODE_ to "internalMessage", so the program's listeners never see it. */
const COMMAND = "NODE_TFOCTL_FAST_OPEN";
const ANSWER_LIMIT_MS = 5000;
const NO_ANSWER =
  "The cluster's primary holds the listening socket, and did not answer. Import tfoctl in the primary too, or set NODE_CLUSTER_SCHED_POLICY=none.";

interface Request {
  readonly cmd: string;
  readonly id: string;
  readonly listener: AddressInfo;
  readonly queueLength: number | undefined;
}

interface Answer {
  readonly cmd: string;
  readonly id: string;
  readonly status: FastOpenStatus;
}

function findListener(kernel: KernelCalls, { address, port }: AddressInfo): number | undefined {
  const wanted = Buffer.from(ipaddr.parse(address.split("%")[0]).toByteArray());
  return kernel.ownListeners(port).find((listener) => wanted.equals(listener.address))?.fd;
}

function answer(worker: Worker): void {
  worker.process.on("internalMessage", async ({ cmd, id, listener, queueLength }: Request) => {
    if (cmd !== COMMAND) return;
    const status = await enableOn((kernel) => findListener(kernel, listener), queueLength);
    // The callback takes the error if the worker has gone.
    worker.send({ cmd, id, status } satisfies Answer, () => {});
  });
}

/** Does nothing in a process that forks no workers. */
export function answerWorkers(): void {
  if (!cluster.isPrimary) return;
  for (const worker of Object.values(cluster.workers ?? {})) if (worker) answer(worker);
  cluster.on("fork", answer);
}

export function askPrimary(listener: AddressInfo, queueLength: number | undefined): Promise<FastOpenStatus> {
  const request: Request = { cmd: COMMAND, id: randomUUID(), listener, queueLength };
  const channel: EventEmitter = process;
  return new Promise((resolve) => {
    const settle = (status = off("cluster_primary", NO_ANSWER)): void => {
      clearTimeout(timer);
      channel.off("internalMessage", onMessage);
      resolve(status);
    };
    const onMessage = ({ cmd, id, status }: Answer): void => {
      if (cmd === COMMAND && id === request.id) settle(status);
    };
    const timer = setTimeout(settle, ANSWER_LIMIT_MS);
    channel.on("internalMessage", onMessage);
    cluster.worker?.send(request, (error) => error && settle());
  });
}
