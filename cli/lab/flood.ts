import type { Family } from "./addresses.js";
import type { FloodKind } from "./forge.js";
import type { Network } from "./network.js";
import { nodeCommand } from "./process.js";

export interface FloodOptions {
  /** "valid-cookie" first asks the server for a cookie, then sends it with a request from that one forged source. */
  readonly kind: FloodKind;
  readonly port: number;
  readonly family?: Family;
  /** Frames a second; without it, as fast as one core goes. */
  readonly rate?: number;
  /** It stops by itself after this long, or after `count` frames. */
  readonly seconds: number;
  readonly count?: number;
  /** Send from only this address of the forged range (0 to 65535). */
  readonly source?: number;
  readonly sourcePort?: number;
  readonly cpu?: number;
}

/** What the flooding process is told. It names no address: the target is always the server of a lab network. */
export interface FloodOrder extends FloodOptions {
  readonly interfaceIndex: number;
  readonly sourceMac: string;
  readonly destinationMac: string;
}

export interface FloodReport {
  readonly sent: number;
  readonly seconds: number;
}

export interface Flood {
  readonly finished: Promise<FloodReport>;
  stop(): Promise<FloodReport>;
}

/** Floods the server from its neighbour, with sources in that host's forged range. Resolves once frames flow. */
export async function startFlood({ server, neighbour }: Network, options: FloodOptions): Promise<Flood> {
  const order: FloodOrder = {
    ...options,
    interfaceIndex: neighbour.index,
    sourceMac: neighbour.mac,
    destinationMac: server.port.mac,
  };
  const command = [...nodeCommand("cli/lab/flood-main.js"), JSON.stringify(order)];
  const flooder = neighbour.host.spawn(command, { cpu: options.cpu });
  await flooder.untilOutput(/^started\n/);
  const report = async (): Promise<FloodReport> => {
    const { code, stdout, stderr } = await flooder.exited;
    if (code !== 0) throw new Error(`The flood did not run to its end. ${stderr}`);
    return JSON.parse(stdout.split("\n")[1]);
  };
  return {
    get finished() {
      return report();
    },
    stop: () => {
      flooder.child.stdin.end();
      return report();
    },
  };
}
