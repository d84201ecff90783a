import { FAMILIES, type Family, LAB_RANGE, SUBNET_BITS, subnetAddress } from "./addresses.js";
import type { Host, Port } from "./host.js";
import { nodeCommand } from "./process.js";

export interface LinkOptions {
  /** The ends get 198.18.SUBNET.1 and .2, and 2001:db8:SUBNET::1 and ::2. */
  readonly subnet: number;
  readonly mtu?: number;
  readonly queues?: number;
}

/** The kernel reports a veth's carrier up to a second late if both ends have the same index. */
let nextIndex = 100;

function addPort(host: Host, subnet: number, end: number): Port {
  const port = {
    host,
    name: `eth${host.ports.length}`,
    index: nextIndex++,
    mac: `02:00:00:00:${subnet.toString(16).padStart(2, "0")}:0${end}`,
    address: { 4: subnetAddress(4, subnet, end), 6: subnetAddress(6, subnet, end) },
  };
  host.ports.push(port);
  return port;
}

function addVeth(near: Port, far: Port, { mtu = 1500, queues }: LinkOptions): void {
  const queueCounts = queues ? ` numrxqueues ${queues} numtxqueues ${queues}` : "";
  const describe = (port: Port): string =>
    `name ${port.name} index ${port.index} address ${port.mac} mtu ${mtu}${queueCounts}`;
  near.host.ip(`link add ${describe(near)} type veth peer ${describe(far)} netns ${far.host.namespace}`);
}

export function addAddress({ host, name }: Port, family: Family, address: string): void {
  host.ip(`address add ${address}/${SUBNET_BITS[family]} dev ${name}${family === 6 ? " nodad" : ""}`);
}

function bringUp(port: Port): void {
  port.host.ip(`link set ${port.name} up`);
  for (const family of FAMILIES) addAddress(port, family, port.address[family]);
}

/** Joins two hosts by a veth pair with its default offloads. */
export function link(first: Host, second: Host, options: LinkOptions): [Port, Port] {
  const ends: [Port, Port] = [addPort(first, options.subnet, 1), addPort(second, options.subnet, 2)];
  addVeth(...ends, options);
  ends.forEach(bringUp);
  return ends;
}

/** Joins two hosts through a relay that holds every frame for half the round trip, so it needs no netem. */
export async function delayedLink(
  first: Host,
  second: Host,
  options: LinkOptions & { readonly roundTripMs: number },
): Promise<[Port, Port]> {
  const relay = first.lab.addHost("relay");
  relay.setSysctls({ "net.ipv6.conf.default.disable_ipv6": 1 });
  const ends: [Port, Port] = [addPort(first, options.subnet, 1), addPort(second, options.subnet, 2)];
  const indexes = ends.map((end, side) => {
    const inner = addPort(relay, options.subnet, 3 + side);
    addVeth(end, inner, options);
    relay.ip(`link set ${inner.name} up`);
    return String(inner.index);
  });
  const command = [...nodeCommand("cli/lab/relay-main.js"), String(options.roundTripMs / 2), ...indexes];
  await relay.spawn(command).untilOutput(/ready/);
  ends.forEach(bringUp);
  return ends;
}

/** Sends everything for the lab's other subnets to the host at the far end of the link. */
export function routeThrough(port: Port, gateway: Port): void {
  port.host.ip(...FAMILIES.map((family) => `route add ${LAB_RANGE[family]} via ${gateway.address[family]}`));
}
