import { engineMtu, frameBytesFor } from "../../drivers/geometry.js";
import { driverName, offloads, receiveQueueCount } from "../../linux/ethtool.js";
import { findLink, type Link, linkAddresses, listLinks, xdpFeatures } from "../../linux/link.js";
import { formatAddress } from "../../wire/address.js";
import { nativeModeObstacle, requireFreeHook, requireLink, requireSupportedLink } from "../../xdp/requirements.js";
import { bindListeners } from "../plan.js";
import type { KeylessSetup } from "../setup.js";
import { ask } from "../socket/client.js";
import { attempt, type Finding, fail, note, ok, warn } from "./finding.js";

export async function checkLink(
  name: string,
  setup: KeylessSetup | undefined,
  controlSocket: string,
): Promise<Finding[]> {
  const usable = await attempt("interface", () => {
    requireSupportedLink(requireLink(name));
    return `${name} is an Ethernet interface, and neither a bond nor a VLAN.`;
  });
  if (usable.level !== "ok") return [usable];
  const link = requireLink(name);
  return [
    link.up
      ? usable
      : warn("interface", `${name} is down.`, `Check its cable or peer, and run: ip link set ${name} up`),
    await checkHook(link, controlSocket),
    checkDriverMode(link, setup),
    checkQueues(link, setup),
    checkMtu(link),
    checkOffloads(link),
    ...(setup ? checkAddresses(link, setup) : []),
  ];
}

async function checkHook(link: Link, controlSocket: string): Promise<Finding> {
  const agent = link.xdpProgram && (await ask(controlSocket, { command: "status" }).catch(() => undefined));
  if (agent && agent.programId === link.xdpProgram?.id) {
    return ok("xdp hook", `The running agent (process ${agent.pid}) holds it, in ${agent.xdpMode} mode.`);
  }
  return attempt("xdp hook", () => {
    requireFreeHook(link);
    return `No other XDP program is attached to ${link.name}.`;
  });
}

function checkDriverMode(link: Link, setup: KeylessSetup | undefined): Finding {
  const wanted = setup?.config.xdp_mode ?? "auto";
  const driver = `The driver ${driverName(link.name) ?? link.kind}`;
  const obstacle = nativeModeObstacle(link);
  const features = xdpFeatures(link.index);
  if (obstacle && wanted === "generic") return ok("driver mode", "Generic XDP, as configured.");
  if (obstacle && wanted === "native") {
    return fail("driver mode", `Native XDP will not work: ${obstacle}.`, 'Mend that, or set xdp_mode = "auto".');
  }
  if (obstacle) {
    return warn(
      "driver mode",
      `XDP will be generic, which is slower: ${obstacle}.`,
      'Mend that, or set xdp_mode = "generic".',
    );
  }
  if (!features) {
    return note(
      "driver mode",
      `${driver} does not say whether it has native XDP.`,
      "The agent logs the mode that it gets.",
    );
  }
  if (wanted === "generic") {
    return note("driver mode", `${driver} has native XDP, but xdp_mode is "generic".`, 'Set "auto": native is faster.');
  }
  return ok(
    "driver mode",
    `${driver} has native XDP, and AF_XDP ${features.zeroCopy ? "with zero-copy" : "in copy mode"}.`,
  );
}

function checkQueues(link: Link, setup: KeylessSetup | undefined): Finding {
  const queues = receiveQueueCount(link.name);
  const summary = `${link.name} has ${queues} receive ${queues === 1 ? "queue" : "queues"}`;
  const workers = setup?.config.workers ?? "auto";
  if (workers === "auto" || workers <= queues) return ok("queues", `${summary}.`);
  const remedy = `Lower workers, or add queues with: ethtool -L ${link.name}`;
  return warn("queues", `${summary}, so only that many of the ${workers} workers will run.`, remedy);
}

function checkMtu(link: Link): Finding {
  const usable = engineMtu(link.mtu, frameBytesFor(link.mtu));
  if (usable === link.mtu) return ok("mtu", `The MTU is ${link.mtu}.`);
  const summary = `The MTU is ${link.mtu}, and the engine's frames hold ${usable}, so it offers a smaller MSS.`;
  return note("mtu", summary, "Many drivers refuse native XDP at this size; lower the MTU if this one does.");
}

function checkOffloads(link: Link): Finding {
  const { gro, lro, rxVlan } = offloads(link.name);
  if (lro) {
    return warn(
      "offloads",
      "LRO is on, and merges segments before XDP sees them.",
      `Run: ethtool -K ${link.name} lro off`,
    );
  }
  const vlans = listLinks().filter(({ kind, parent }) => kind === "vlan" && parent === link.index);
  if (rxVlan && vlans.length > 0) {
    const names = vlans.map(({ name }) => name).join(", ");
    const summary = `${link.name} strips the tags of ${names} before XDP sees them, so replies would leave untagged.`;
    return warn("offloads", summary, `Run: ethtool -K ${link.name} rxvlan off`);
  }
  return ok("offloads", `None is in the way (GRO ${gro ? "on" : "off"}, LRO off).`);
}

function checkAddresses(link: Link, setup: KeylessSetup): Finding[] {
  const onHost = new Set(listLinks().flatMap(({ index }) => linkAddresses(index).map(formatAddress)));
  const bridge = link.master && findLink(link.master.index)?.name;
  return bindListeners(setup.listeners, linkAddresses(link.index)).map(({ name, addresses }) => {
    const served = addresses.map(formatAddress);
    if (served.length === 0) {
      const remedy = `Give ${link.name} one, or write the address in full${bridge ? `, since ${bridge} holds it` : ""}.`;
      return warn("address", `${link.name} has no address for ${name}.`, remedy);
    }
    if (onHost.has(served[0])) return ok("address", `${name} serves ${served.join(", ")}.`);
    const remedy = `Unless a router sends it here, add it: ip address add ${served[0]} dev ${link.name}`;
    return warn("address", `No interface has ${served[0]}, so this host will not answer ARP or ND for it.`, remedy);
  });
}
