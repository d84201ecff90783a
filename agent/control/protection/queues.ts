import type { KernelView, SeenFlow, Sighting } from "../../xdp/kernel-view.js";

/** Enough random flows to meet every socket of a group, but for one time in a million. */
const FLOWS_PER_SOCKET = 20;
const MOST_FLOWS = 4096;

export interface Queues {
  readonly halfOpen: number;
  readonly pending: number;
}

/** The SYN and Fast Open queues of the sockets behind these flows, with all that share their ports by SO_REUSEPORT. */
export function readQueues(view: KernelView, flows: readonly SeenFlow[]): Queues {
  const sockets = new Map<bigint, Sighting>();
  for (const flow of flows) {
    const group = new Set<bigint>();
    let size = 1;
    for (let port = 0; group.size < size && port < Math.min(size * FLOWS_PER_SOCKET, MOST_FLOWS); port++) {
      const sighting = view.probe({ ...flow, remotePort: port });
      if (sighting.socket === 0n) continue;
      size = sighting.groupSize;
      group.add(sighting.socket);
      sockets.set(sighting.socket, sighting);
    }
  }
  const sum = (field: keyof Queues): number => [...sockets.values()].reduce((total, each) => total + each[field], 0);
  return { halfOpen: sum("halfOpen"), pending: sum("pending") };
}
