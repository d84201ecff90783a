import { egressPrograms } from "./libbpf.js";
import { attributesOf, NETLINK_ROUTE, NLM_F_DUMP, request, textOf } from "./netlink.js";

const RTM_GETTFILTER = 46;
const TCA_KIND = 1;
/** struct tcmsg */
const AT = { device: 4, handle: 8, parent: 12, priorityAndProtocol: 16, end: 20 } as const;
/** The root queueing discipline, and the egress side of clsact. */
const EGRESS_PARENTS = [0, 0xffff_fff3];
/** Of clsact, or the ingress queueing discipline. */
const INGRESS_PARENT = 0xffff_fff2;
const MOST_FILTERS = 256;

function filtersOf(device: number, parent: number): Buffer[] {
  const header = Buffer.alloc(AT.end);
  header.writeUInt32LE(device, AT.device);
  header.writeUInt32LE(parent, AT.parent);
  return request(NETLINK_ROUTE, RTM_GETTFILTER, NLM_F_DUMP, [header], MOST_FILTERS);
}

function nameOf(filter: Buffer): string {
  return `${textOf(attributesOf(filter, AT.end).get(TCA_KIND))} ${filter.toString("hex", AT.handle, AT.end)}`;
}

/** A name for each tcx program and TC filter that a frame meets as it leaves by the device. */
export function egressHooks(device: number): string[] {
  const programs = egressPrograms(device).map((id) => `tcx ${id}`);
  const filters = EGRESS_PARENTS.flatMap((parent) => filtersOf(device, parent)).map(nameOf);
  return [...programs, ...filters].map((name) => `${device} ${name}`);
}

/** Each kind of filter keeps its actions under another attribute, but all spell out the action's name. */
export function redirectsIngress(device: number): boolean {
  return filtersOf(device, INGRESS_PARENT).some((filter) => filter.includes("mirred\0"));
}
