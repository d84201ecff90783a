import type { Host } from "../../cli/lab/host.js";
import type { Network } from "../../cli/lab/network.js";

export interface Rules {
  /** Takes the rules away again. */
  (): void;
  /** The packets that their `counter` statements have seen. */
  matched(): number;
}

/** Adds an nftables table with these chains, for both families. */
export function addRules(host: Host, chains: string): Rules {
  const table = host.lab.uniqueName("rules");
  host.exec(["nft", "-f", "-"], `table inet ${table} {\n${chains}\n}\n`);
  const nft = (verb: string) => host.exec(["nft", verb, "table", "inet", table]);
  const matched = () => [...nft("list").matchAll(/packets (\d+)/g)].reduce((sum, [, count]) => sum + Number(count), 0);
  return Object.assign(() => void nft("delete"), { matched });
}

/** Drops what matches at a hook. On a router, use "forward": a sender's TCP is told of drops at its own "output". */
export function dropAt(host: Host, hook: "input" | "forward" | "output", match: string): Rules {
  return addRules(host, `chain drops { type filter hook ${hook} priority filter; ${match} counter drop; }`);
}

/** Checksum and segmentation offloads, on all of each host's links. */
export function turnOffloadsOff(...hosts: Host[]): void {
  for (const { host, name } of hosts.flatMap((each) => each.ports)) {
    host.exec(["ethtool", "-K", name, ...["rx", "tx", "tso", "gso"].flatMap((offload) => [offload, "off"])]);
  }
}

/** Loses single TCP packets each way, at the router of a network without GRO. */
export function loseAtRandom({ client, server, neighbour }: Network, percent: number): Rules {
  turnOffloadsOff(client, server);
  return dropAt(neighbour.host, "forward", `meta l4proto tcp numgen random mod 100 < ${percent}`);
}
