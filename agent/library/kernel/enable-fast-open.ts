import { errorMonitor } from "node:events";
import { Server } from "node:net";
import { messageOf } from "../../base/error.js";
import { UsageError } from "../../control/usage-error.js";
import { whyNoKernelCalls } from "../platform.js";
import { answerWorkers, askPrimary } from "./cluster.js";
import { enableOn, type FastOpenStatus, off } from "./listener.js";

const MAX_QUEUE_LENGTH = 2 ** 31 - 1;

export interface FastOpenOptions {
  /** How many fast opens may wait for the end of their handshake; more get a normal one. 1,024 by default. */
  queueLength?: number;
}

/** What each server was last given, for the next time that it listens. */
const queueLengths = new WeakMap<Server, number | undefined>();

// The primary never calls enableFastOpen, so importing the package has to be enough there.
answerWorkers();

function checkArguments(server: unknown, { queueLength, ...others }: FastOpenOptions): void {
  const refuse = (problem: string, remedy: string): never => {
    throw new UsageError("TFOCTL_BAD_OPTIONS", `enableFastOpen ${problem}.`, remedy);
  };
  if (!(server instanceof Server))
    refuse("takes a net.Server", "Pass what app.listen() returns, or with Fastify, app.server.");
  for (const name of Object.keys(others)) refuse(`has no option ${name}`, "Its one option is queueLength.");
  if (
    queueLength === undefined ||
    (Number.isInteger(queueLength) && queueLength > 0 && queueLength <= MAX_QUEUE_LENGTH)
  )
    return;
  refuse(`cannot use the queueLength ${queueLength}`, `Give a whole number from 1 to ${MAX_QUEUE_LENGTH}.`);
}

/** Resolves with nothing once the server listens. `errorMonitor` leaves a failure for the program to handle. */
function listening(server: Server): Promise<FastOpenStatus | undefined> {
  return new Promise((resolve) => {
    const settle = (status?: FastOpenStatus): void => {
      server.off("listening", settle).off(errorMonitor, onError).off("close", onClose);
      resolve(status);
    };
    const onError = (error: Error): void => settle(off("not_listening", `The server failed: ${messageOf(error)}`));
    const onClose = (): void => settle(off("not_listening", "The server closed before it listened."));
    (server as NodeJS.EventEmitter).on("listening", settle).on(errorMonitor, onError).on("close", onClose);
  });
}

function descriptorOf(server: Server): number | undefined {
  return (server as { _handle?: { fd?: number } })._handle?.fd;
}

async function enableNow(server: Server): Promise<FastOpenStatus> {
  const address = server.address();
  const queueLength = queueLengths.get(server);
  if (typeof address === "string") return off("not_tcp", `The server listens on ${address}, which is not TCP.`);
  if (address && descriptorOf(server) === undefined) return askPrimary(address, queueLength);
  return enableOn(() => descriptorOf(server), queueLength);
}

/**
 * Turns the kernel's Fast Open on for a server that listens, or is about to. It needs no privilege. Where Fast Open
 * cannot be had, the server works as before and the result says why; only a wrong argument rejects.
 */
export async function enableFastOpen(server: Server, options: FastOpenOptions = {}): Promise<FastOpenStatus> {
  checkArguments(server, { ...options });
  const unsupported = whyNoKernelCalls();
  if (unsupported) return off("unsupported", unsupported);
  const failure = server.listening ? undefined : await listening(server);
  if (failure) return failure;
  // A server that closes and listens again has a new socket.
  if (!queueLengths.has(server)) server.on("listening", () => void enableNow(server));
  queueLengths.set(server, options?.queueLength ?? queueLengths.get(server));
  return enableNow(server);
}
