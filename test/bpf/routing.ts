import { finish } from "../../agent/base/steps.js";
import { publishRouting } from "../../agent/routing/mirror.js";
import { NeighbourMirror } from "../../agent/routing/neighbours.js";
import type { Sender } from "../../agent/routing/senders.js";
import { surveyHost } from "../../agent/routing/survey.js";
import { encodeTrees, type Trees } from "../../agent/routing/tree.js";
import { ETHER_TYPE, type IpSpec, ipFrame } from "../kit/index.js";
import type { Rig } from "./rig.js";

const mirrors = new WeakMap<Rig, NeighbourMirror>();
const ETHERNET_BYTES = 14;

/** Publishes the routes of the rig's host, as an agent on its first interface would, with any trees of the test's. */
export async function publishHost(
  rig: Rig,
  { generic = false, seen = [], ...trees }: Partial<Trees> & { generic?: boolean; seen?: Sender[] } = {},
) {
  if (!mirrors.has(rig)) mirrors.set(rig, new NeighbourMirror(rig.front.map("neighbours")));
  const neighbours = mirrors.get(rig);
  const inlets = rig.host.port ? [{ index: rig.host.port.index, generic }] : [];
  const value = rig.host.inside(() => {
    neighbours.refresh();
    return encodeTrees({ ...finish(surveyHost(inlets, seen)), ...trees }, neighbours.find);
  });
  await publishRouting(rig.front, value);
}

/** Puts the packet of an untagged frame inside another. */
export function wrap(outer: IpSpec, frame: Buffer): Buffer {
  const protocol = frame.readUInt16BE(ETHERNET_BYTES - 2) === ETHER_TYPE.ipv6 ? 41 : 4;
  const macs = { dstMac: frame.toString("hex", 0, 6), srcMac: frame.toString("hex", 6, 12) };
  return ipFrame({ ...macs, ...outer }, protocol, frame.subarray(ETHERNET_BYTES));
}
