import type { Server, Socket } from "node:net";
import { FAMILIES } from "../../cli/lab/addresses.js";
import { type Agent, startAgent } from "../../cli/lab/agent.js";
import type { Host } from "../../cli/lab/host.js";
import { serve } from "../../cli/lab/kernel-tcp.js";
import type { Network } from "../../cli/lab/network.js";
import { echoAnnounced } from "./conversation.js";

export const WORKERS = 2;
export const PORT = {
  /** Its upstream restarts. */
  engine: 80,
  /** Its upstream stays, so no failure is excused. */
  steady: 81,
  /** Comes and goes with reloads. */
  passing: 82,
  /** Never under pressure, for counting the receive frames. */
  calm: 83,
  kernel: 443,
};
const KEEP_ALIVE_MS = 3000;
const UPSTREAM = { restarting: 8080, steady: 8081 };

/**
 * No TCP repeats a reset, so a client that only waits never hears of one that was sent while the link was down.
 * Only the restarting upstream causes resets. Elsewhere a probe might wake a connection that hangs, and hide that.
 */
export function probeIfCutsAreDue(socket: { setKeepAlive(on: boolean, idleMs: number): unknown }, port: number): void {
  if (port === PORT.engine) socket.setKeepAlive(true, KEEP_ALIVE_MS);
}

export interface Soak extends Network {
  readonly agent: Agent;
  readonly upstream: Upstream;
}

/** The second form has another listener, other limits and access rules, none of which hinders a client. */
export function configuration(changed = false): string {
  const engine = (port: number, upstream: number, more = ""): string =>
    `[[listener]]\nlisten = ":${port}"\nupstream = "127.0.0.1:${upstream}"\nfast_open = true\n${more}`;
  const changes = changed ? 'max_pending = 2000\ndeny = ["198.19.7.0/24", "2001:db8:ffff::700/120"]' : "";
  return [
    `workers = ${WORKERS}\nkeys = { secret_file = "secret", rotate_every = "5s" }`,
    engine(PORT.engine, UPSTREAM.restarting, `${changes}\n[listener.tcpct]`),
    engine(PORT.steady, UPSTREAM.steady, "[listener.tcpct]"),
    engine(PORT.calm, UPSTREAM.steady, "pressure_syn_rate = 1000000"),
    changed ? engine(PORT.passing, UPSTREAM.steady) : "",
    `[[listener]]\nlisten = ":${PORT.kernel}"\nmode = "kernel"\nfast_open = true\n${changes}`,
  ].join("\n");
}

export class Upstream {
  readonly #sockets = new Set<Socket>();
  #server?: Server;

  constructor(private readonly host: Host) {}

  async start(): Promise<void> {
    this.#server = await serve(this.host, { address: "127.0.0.1", port: UPSTREAM.restarting }, (socket) => {
      this.#sockets.add(socket.once("close", () => this.#sockets.delete(socket)));
      echoAnnounced(socket);
    });
  }

  /** Closes every descriptor at once, as the death of a process does. */
  stop(): void {
    this.#server?.close();
    for (const socket of this.#sockets) socket.destroy();
  }
}

export async function setUp(network: Network, env: Record<string, string>): Promise<Soak> {
  const { lab, server, client } = network;
  // Then a dead link only loses packets, and no client hears that the host is unreachable.
  client.ip(...FAMILIES.map((family) => `neigh replace ${server.address(family)} lladdr ${server.port.mac} dev eth0`));
  server.setSysctls({ "net.ipv6.conf.eth0.keep_addr_on_down": 1 });
  lab.writeFile("secret", "5e".repeat(32));
  const upstream = new Upstream(server);
  await upstream.start();
  await serve(server, { address: "127.0.0.1", port: UPSTREAM.steady }, echoAnnounced);
  await serve(server, { port: PORT.kernel, fastOpenQueue: 1024 }, echoAnnounced);
  return { ...network, upstream, agent: await startAgent(server, { toml: configuration(), env }) };
}
