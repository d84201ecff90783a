import { afterAll, beforeAll } from "vitest";
import { FAMILIES, FORGED_RANGE, LAB_RANGE, SUBNET_BITS, subnetAddress } from "../../../cli/lab/addresses.js";
import type { Host, Port } from "../../../cli/lab/host.js";
import { Lab } from "../../../cli/lab/lab.js";
import { addAddress } from "../../../cli/lab/link.js";
import { Guest, type GuestOptions, macOf } from "./guest.js";

/** As a `Network` of the lab, so that `curl`, `makeRequests`, `connect` and `startFlood` take it. */
export interface GuestNetwork {
  readonly lab: Lab;
  readonly server: Guest;
  /** Has the taps, and owns the forged range. */
  readonly client: Host;
  neighbour: Port;
}

/** Drivers load in any order, so the names are given by MAC address. */
async function raiseLinks(guest: Guest): Promise<void> {
  const nics = guest.nics.map(({ mtu = 1500 }, index) => ({ mtu, index }));
  await guest.run(`udevadm settle
    for link in /sys/class/net/eth*; do ip link set \${link##*/} name at$(tr -d : <$link/address); done
    ${nics.map(({ mtu, index }) => `ip link set at${macOf(index).replaceAll(":", "")} name eth${index} mtu ${mtu} up`).join("\n")}`);
  guest.host.ip(...nics.map(({ mtu, index }) => `link set tap${index} mtu ${mtu} up`));
}

/** Moves the server's addresses and routes to the guest's link `inside`, and the client's to its link `outside`. */
export async function connectBy(net: GuestNetwork, inside: string, outside: string): Promise<void> {
  const { server, client } = net;
  const near = { 4: subnetAddress(4, 0, 2), 6: subnetAddress(6, 0, 2) };
  const setUp = FAMILIES.flatMap((family) => [
    `ip address add ${server.address(family)}/${SUBNET_BITS[family]} dev ${inside}${family === 6 ? " nodad" : ""}`,
    `ip route replace ${LAB_RANGE[family]} via ${near[family]} dev ${inside}`,
    `ip -${family} route replace default via ${near[family]} dev ${inside}`,
  ]);
  const mac =
    await server.run(`[ ! -e /sys/class/net/${server.port.name} ] || ip address flush dev ${server.port.name} scope global
    ${setUp.join("\n")}
    cat /sys/class/net/${inside}/address`);
  server.port = { name: inside, mac: mac.trim() };

  if (net.neighbour) client.ip(`address flush dev ${net.neighbour.name} scope global`);
  const [link] = JSON.parse(client.exec(["ip", "-json", "link", "show", outside]));
  net.neighbour = { host: client, name: outside, index: link.ifindex, mac: link.address, address: near };
  client.ports[0] = net.neighbour;
  for (const family of FAMILIES) addAddress(net.neighbour, family, near[family]);
}

/** A guest for all the tests of a file or a `describe`, connected by eth0. Its fields are there once the hooks have run. */
export function sharedGuest(options: GuestOptions): GuestNetwork {
  const net = {} as GuestNetwork;
  beforeAll(async () => {
    const lab = new Lab();
    Object.assign(net, { lab });
    const client = lab.addHost("client");
    client.ip(...FAMILIES.map((family) => `route add blackhole ${FORGED_RANGE[family]}`));
    Object.assign(net, { client, server: new Guest(client, options) });
    await raiseLinks(net.server);
    await connectBy(net, "eth0", "tap0");
  });
  afterAll(() => net.lab?.close());
  return net;
}
