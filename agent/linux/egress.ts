import { egressPrograms } from "./libbpf.js";
import { attributesOf, NETLINK_ROUTE, NLM_F_DUMP, request, textOf } from "./netlink.js";

const RTM_GETTFILTER = 46;
const TCA_KIND = 1;
/** struct tcmsg */
const AT = { device: 4, handle: 8, parent: 12, priorityAndProtocol: 16, end: 20 } as const;
/** The root queueing discipline, and the egress side of clsact. */
const PARENTS = [0, 0xffff_fff3];
const MOST_FILTERS = 256;

function filtersOf(device: number, parent: number): string[] {
  const header = Buffer.alloc(AT.end);
  header.writeUInt32LE(device, AT.device);
  header.writeUInt32LE(parent, AT.parent);
  return request(NETLINK_ROUTE, RTM_GETTFILTER, NLM_F_DUMP, [header], MOST_FILTERS).map((body) => {
    const kind = textOf(attributesOf(body, AT.end).get(TCA_KIND));
    return `${kind} ${body.toString("hex", AT.handle, AT.end)}`;
  });
}

/** A name for each tcx program and TC filter that a frame meets as it leaves by the device. */
export function egressHooks(device: number): string[] {
  const programs = egressPrograms(device).map((id) => `tcx ${id}`);
  return [...programs, ...PARENTS.flatMap((parent) => filtersOf(device, parent))].map((name) => `${device} ${name}`);
}
