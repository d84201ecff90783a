import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { FAMILIES, type Family } from "../../cli/lab/addresses.js";
import { connect } from "../../cli/lab/kernel-tcp.js";
import { nodeCommand } from "../../cli/lab/process.js";
import {
  converseUntil,
  ENDLESS,
  emptyTally,
  failureOf,
  type Open,
  readBack,
  type Tally,
  withPause,
} from "./conversation.js";
import { PORT, probeIfCutsAreDue, type Soak } from "./setup.js";

const PAUSE_MS = 4000;

export interface ClientReport extends Tally {
  readonly kind: "plain" | "TFO" | "TCPCT" | "lasting" | "pausing" | "paused";
  readonly listener: "engine" | "steady" | "kernel";
  readonly family: Family;
}

function kernelClient({ client, server }: Soak, port: number, family: Family, fastOpen: boolean): Open {
  return async (data) => {
    const socket = connect(client, server, { port, family, fastOpen, data }).on("error", () => {});
    while (socket.info.connecting && !socket.destroyed) await sleep(1);
    probeIfCutsAreDue(socket, port);
    return { socket, isOfItsKind: () => socket.info.synDataAcked === fastOpen };
  };
}

async function tcpctClient({ client }: Soak, port: number, family: Family, stop: AbortSignal): Promise<Tally> {
  const program = nodeCommand("../build/test/soak/tcpct-client-main.js");
  const started = client.spawn([...program, String(family), String(port)]);
  await Promise.race([once(stop, "abort"), started.exited]);
  started.child.stdin.end();
  const { code, stdout, stderr } = await started.exited;
  if (code !== 0) throw new Error(`The TCPCT client failed. ${stderr}`);
  return JSON.parse(stdout);
}

/** One connection that talks from start to end. */
async function lastingClient(soak: Soak, port: number, family: Family, stop: AbortSignal): Promise<Tally> {
  const tally = emptyTally();
  const from = Date.now();
  const endless = Buffer.alloc(4);
  endless.writeUInt32BE(ENDLESS);
  const { socket } = await kernelClient(soak, port, family, false)(endless);
  try {
    await readBack(socket, endless, endless.length);
    while (!stop.aborted) {
      const sent = randomBytes(20_000);
      socket.write(sent);
      tally.bytes += await readBack(socket, sent, sent.length);
      await sleep(100);
    }
    tally.completed = tally.ofItsKind = 1;
  } catch (error) {
    tally.failures.push(failureOf(error, from));
  }
  socket.destroy();
  return tally;
}

/** Runs every kind of client side by side. */
export function runClients(soak: Soak, stop: AbortSignal): Promise<ClientReport[]> {
  const reports: Promise<ClientReport>[] = [];
  const stopped = once(stop, "abort");
  const kernel = (fastOpen: boolean, conversation?) => (port: number, family: Family) =>
    converseUntil(stop, kernelClient(soak, port, family, fastOpen), conversation);
  const add = (
    kind: ClientReport["kind"],
    listeners: ClientReport["listener"][],
    run: (port: number, family: Family) => Promise<Tally>,
  ) => {
    for (const listener of listeners)
      for (const family of FAMILIES)
        reports.push(run(PORT[listener], family).then((tally) => ({ kind, listener, family, ...tally })));
  };
  const briefly = () => sleep(PAUSE_MS);
  const toTheEnd = () => stopped;
  add("plain", ["engine", "steady", "kernel"], kernel(false));
  add("TFO", ["engine", "steady", "kernel"], kernel(true));
  add("TCPCT", ["engine", "steady"], (port, family) => tcpctClient(soak, port, family, stop));
  add("lasting", ["steady", "kernel"], (port, family) => lastingClient(soak, port, family, stop));
  add("pausing", ["steady"], kernel(false, withPause(briefly)));
  add("paused", ["steady"], kernel(false, withPause(toTheEnd)));
  return Promise.all(reports);
}
