import { readFileSync } from "node:fs";
import { ask } from "../../../agent/control/socket/client.js";
import {
  type Agent,
  ANSWER,
  exchange,
  type Flood,
  type FloodOptions,
  type Network,
  startFlood,
  waitFor,
} from "../../support/index.js";
import { UPLOAD } from "./servers.js";

/** Several times what the servers' SYN queues hold. */
const ENOUGH_TO_FILL = 1000;

/** One upload. Undefined if it got no answer. */
export function upload({ client, server }: Network, options) {
  return exchange(client, server, { data: UPLOAD, timeoutMs: 5000, ...options }).then(
    (result) => (String(result.response) === ANSWER ? result : undefined),
    () => undefined,
  );
}

function framesSent({ neighbour }: Network): number {
  const table = neighbour.host.inside(() => readFileSync("/proc/thread-self/net/dev", "utf8"));
  return Number(new RegExp(`${neighbour.name}:(?:\\s+\\d+){9}\\s+(\\d+)`).exec(table)[1]);
}

/** Resolves once the flood would have filled the server's SYN queue. */
export async function fill(net: Network, options: Partial<FloodOptions> & { port: number }): Promise<Flood> {
  const before = framesSent(net);
  const flood = await startFlood(net, { kind: "syn", rate: 10_000, seconds: 60, ...options });
  await waitFor("the flood", () => framesSent(net) > before + ENOUGH_TO_FILL);
  return flood;
}

export async function listenerOf(agent: Agent, port: number) {
  return (await ask(agent.socket, { command: "status" })).listeners.find(({ name }) => name === `:${port}`);
}
