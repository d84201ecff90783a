import type { Link } from "../linux/link.js";
import type { Attachment } from "../xdp/attachment.js";
import type { AttachmentStatus, DeviceStatus, InterfaceStatus } from "./contract.js";
import type { Engines } from "./engines.js";

const modeOf = (devices: readonly DeviceStatus[]): "native" | "generic" =>
  devices.some(({ xdpMode }) => xdpMode === "generic") ? "generic" : "native";

export function describeAttachment({ front, interfaces }: Attachment, engines: Engines): AttachmentStatus {
  const describe = (link: Link): InterfaceStatus => {
    const devices = interfaces.attached
      .filter(({ site }) => site.served.index === link.index)
      .map(({ site: { device }, xdp, queues }) => ({
        name: device.name,
        xdpMode: xdp.decision.mode,
        programId: xdp.programId,
        linkUp: device.up,
        standby: device.standby,
        queues,
        zeroCopy: engines.zeroCopyDevices.includes(device.index),
      }));
    return { name: link.name, xdpMode: modeOf(devices), linkUp: link.up, mtu: link.mtu, devices };
  };
  const each = interfaces.chosen.map(describe);
  const devices = each.flatMap((served) => served.devices);
  return {
    interface: each.map(({ name }) => name).join(","),
    xdpMode: modeOf(devices),
    programId: devices[0]?.programId ?? front.xdp.id,
    linkUp: each.some(({ linkUp }) => linkUp),
    mtu: interfaces.mtu,
    queues: devices.reduce((sum, { queues }) => sum + queues, 0),
    workers: engines.workers.length,
    zeroCopy: devices.length > 0 && devices.every(({ zeroCopy }) => zeroCopy),
    interfaces: each,
    unservedDevices: Object.fromEntries(interfaces.faults),
  };
}
