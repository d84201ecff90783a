import { TfoctlError } from "../../base/error.js";
import { LARGEST_FRAME_BYTES, mtuOfFrame } from "../../drivers/geometry.js";
import { receiveQueueCount } from "../../linux/ethtool.js";
import { type Link, linkAddresses, listLinks } from "../../linux/link.js";
import { formatAddress } from "../../wire/address.js";
import type { ServedListener } from "../../workers/contract.js";
import { type Decision, decide, GENERIC_COST, type Wishes } from "../../xdp/decision.js";
import { type Device, inspect, knowledgeOf } from "../../xdp/device.js";
import { chooseInterfaces, devicesOf, type InterfaceChoice } from "../../xdp/interfaces.js";
import { requireFreeHook } from "../../xdp/requirements.js";
import { bindListeners } from "../plan.js";
import { coverageOf, formatPrefix, localPrefixes } from "../protection/coverage.js";
import { addressFaultOf } from "../reach.js";
import type { KeylessSetup } from "../setup.js";
import { ask } from "../socket/client.js";
import type { Status } from "../status.js";
import { attempt, type Finding, fail, note, ok, warn } from "./finding.js";
import { checkHiddenServers } from "./hidden-servers.js";

const DELIVERIES = {
  inbox: "frames for an engine are copied to its inbox",
  copy: "AF_XDP in copy mode",
  "zero-copy": "AF_XDP with zero-copy, if the driver has it",
};

export async function checkLinks(
  choice: InterfaceChoice,
  setup: KeylessSetup | undefined,
  controlSocket: string,
): Promise<Finding[]> {
  const links = listLinks();
  let chosen: Link[];
  try {
    chosen = chooseInterfaces(choice, links);
  } catch (error) {
    if (!(error instanceof TfoctlError)) throw error;
    // With no configuration and no name there is nothing that could fail to start.
    return [(setup || choice ? fail : note)("interface", error.problem, error.remedy)];
  }
  const agent = await ask(controlSocket, { command: "status" }).catch(() => undefined);
  const wishes = { xdpMode: setup?.config.xdp_mode ?? "auto", zeroCopy: setup?.config.zero_copy ?? false };
  const findings: Finding[] = [];
  for (const served of chosen) {
    const devices = devicesOf(served, links);
    findings.push(checkInterface(served, devices), checkMtu(served));
    for (const device of devices.map(inspect)) {
      const vlans = links.filter(
        (link) => link.kind === "vlan" && link.parent === served.index && !isAmong(chosen, link),
      );
      findings.push(
        await checkHook(device.link, links, agent),
        checkMode(device, wishes),
        checkOffloads(device, vlans),
      );
    }
  }
  const devices = chosen.flatMap((served) => devicesOf(served, links));
  const available = chosen.flatMap(({ index }) => linkAddresses(index));
  const listeners = bindListeners(setup?.listeners ?? [], available);
  return [
    ...findings,
    ...checkQueues(devices, setup),
    ...checkAddresses(chosen, links, listeners),
    ...(await checkHiddenServers(listeners)),
  ];
}

const isAmong = (links: readonly Link[], link: Link): boolean => links.some(({ index }) => index === link.index);
const listOf = (links: readonly Link[]): string => links.map(({ name }) => name).join(", ");

function checkInterface({ name, kind, up }: Link, devices: readonly Link[]): Finding {
  if (!up) return warn("interface", `${name} is down.`, `Check its cable or peer, and run: ip link set ${name} up`);
  if (kind === "bond") return ok("interface", `${name} is a bond, and XDP runs on its members: ${listOf(devices)}.`);
  return ok("interface", `${name} is an Ethernet interface.`);
}

async function checkHook(link: Link, links: readonly Link[], agent: Status | undefined): Promise<Finding> {
  // An agent of an older version has no list.
  const held = agent?.interfaces?.flatMap(({ devices }) => devices) ?? (agent ? [agent] : []);
  if (link.xdpProgram && held.some(({ programId }) => programId === link.xdpProgram?.id)) {
    return ok(
      "xdp hook",
      `The running agent (process ${agent?.pid}) holds ${link.name}, in ${link.xdpProgram.mode} mode.`,
    );
  }
  return attempt("xdp hook", () => {
    requireFreeHook(link, links);
    return `No other XDP program is attached to ${link.name}.`;
  });
}

function checkMode(device: Device, wishes: Wishes): Finding {
  const { link, driver, declared } = device;
  let decision: Decision;
  try {
    decision = decide(device, wishes);
  } catch (error) {
    if (error instanceof TfoctlError) return fail("driver mode", error.problem, error.remedy);
    throw error;
  }
  const subject = `The driver ${driver} of ${link.name}`;
  if (decision.fallback) {
    const { reason, remedy } = decision.fallback;
    const summary = `XDP will be generic on ${link.name}: ${reason}. ${GENERIC_COST}`;
    return warn("driver mode", summary, remedy ? `${remedy}.` : 'To accept that, set xdp_mode = "generic".');
  }
  if (decision.mode === "generic") {
    const hasNative = decide(device, { ...wishes, xdpMode: "auto" }).mode === "native" && declared;
    if (!hasNative) return ok("driver mode", `Generic XDP on ${link.name}, as configured.`);
    return note(
      "driver mode",
      `${subject} has native XDP, but xdp_mode is "generic".`,
      'Set "auto": native is faster.',
    );
  }
  if (!declared) {
    const summary = `${subject} will be tried in native mode; this kernel does not say whether it has one.`;
    return note("driver mode", summary, "The agent logs the mode that it gets.");
  }
  const summary = `${subject} has native XDP${decision.multiBuffer ? " for jumbo frames" : ""}; ${DELIVERIES[decision.delivery]}.`;
  if (knowledgeOf(driver).evidence === "run") return ok("driver mode", summary);
  return note("driver mode", `${summary} No test of tfoctl has run on this driver.`, "Try it on one host first.");
}

function checkQueues(devices: readonly Link[], setup: KeylessSetup | undefined): Finding[] {
  const [widest] = [...devices].sort((one, other) => receiveQueueCount(other) - receiveQueueCount(one));
  if (!widest) return [];
  const queues = receiveQueueCount(widest);
  const summary = `${widest.name} has ${queues} receive ${queues === 1 ? "queue" : "queues"}`;
  const workers = setup?.config.workers ?? "auto";
  if (workers === "auto" || workers <= queues) return [ok("queues", `${summary}.`)];
  const remedy = `Lower workers, or add queues with: ethtool -L ${widest.name}`;
  return [warn("queues", `${summary}, so only that many of the ${workers} workers will run.`, remedy)];
}

function checkMtu({ name, mtu }: Link): Finding {
  const usable = mtuOfFrame(LARGEST_FRAME_BYTES);
  if (mtu <= usable) return ok("mtu", `The MTU is ${mtu} on ${name}.`);
  const summary = `The MTU is ${mtu} on ${name}, and the engine's frames hold ${usable}, so it offers a smaller MSS.`;
  return note("mtu", summary, "Kernel listeners use the whole MTU.");
}

/** `vlans` lie on the device's interface, and are not served by name. */
function checkOffloads({ link: { name }, features }: Device, vlans: readonly Link[]): Finding {
  if (features["rx-lro"] === "on") {
    return warn("offloads", `LRO is on, and merges segments before XDP sees them.`, `Run: ethtool -K ${name} lro off`);
  }
  if (features["rx-gro-hw"] === "fixed") {
    const summary = `Hardware GRO (rx-gro-hw) is on for ${name}, and cannot be turned off from here.`;
    return warn("offloads", summary, "Have the hypervisor turn it off, or let the guest do so.");
  }
  if (features["rx-vlan-hw-parse"] && vlans.length > 0) {
    const summary = `${name} strips the tags of ${listOf(vlans)} before XDP sees them, so replies would leave untagged.`;
    return warn("offloads", summary, `To serve them, add them to interface, or run: ethtool -K ${name} rxvlan off`);
  }
  return ok("offloads", `None is in the way on ${name} (GRO ${features["rx-gro"] ? "on" : "off"}, LRO off).`);
}

function checkAddresses(
  chosen: readonly Link[],
  links: readonly Link[],
  listeners: readonly ServedListener[],
): Finding[] {
  const onHost = new Set(links.flatMap(({ index }) => linkAddresses(index).map(formatAddress)));
  const bridge = links.find(({ index }) => chosen.some(({ master }) => master?.index === index))?.name;
  const local = localPrefixes();
  return listeners.map((listener) => {
    const { name, port } = listener;
    const served = coverageOf(listener, local).map(formatPrefix);
    const fault = addressFaultOf({ name, addresses: served });
    if (fault === "loopback") {
      const summary = `${name} is a loopback address, whose packets never pass XDP, so no client can reach it.`;
      return fail("address", summary, `Listen on ":${port}", or on an address that other hosts reach.`);
    }
    if (fault) {
      const has = fault === "no address" ? "no address" : "only a link-local address";
      const remedy = bridge
        ? `Name ${bridge} as the interface, since it holds the addresses.`
        : "Add one, or write the address in full.";
      return warn("address", `${listOf(chosen)} has ${has} for ${name}.`, remedy);
    }
    if (listener.wildcard || onHost.has(served[0])) return ok("address", `${name} serves ${served.join(", ")}.`);
    const remedy = `Unless a router sends it here, add it: ip address add ${served[0]} dev ${chosen[0].name}`;
    return warn("address", `No interface has ${served[0]}, so this host will not answer ARP or ND for it.`, remedy);
  });
}
