import { FlowKey } from "../abi/verdict.js";
import { BpfObject } from "../linux/libbpf.js";
import type { ListeningSocket } from "../linux/listening.js";
import { isIpv4 } from "../wire/address.js";
import { currentObjects } from "./compile.js";

/** Reads listening sockets' Fast Open queues by bpf/queue_probe.c, which touches neither them nor their servers. */
export class QueueProbe {
  private constructor(private readonly object: BpfObject) {}

  static async load(): Promise<QueueProbe> {
    return new QueueProbe(BpfObject.load((await currentObjects()).queueProbe));
  }

  /**
   * 0 while Fast Open is off. Of sockets that share an address, one answers for all. Undefined for a socket that has
   * gone, or is bound to a device.
   */
  lengthOf({ address, port }: ListeningSocket): number | undefined {
    const question = Buffer.from(new ArrayBuffer(FlowKey.size + 1));
    question.set(address, FlowKey.at.localAddress);
    question.writeUInt16BE(port, FlowKey.at.localPort);
    question[FlowKey.size] = Number(!isIpv4(address));
    const length = this.object.program("tfoctl_queue").run(question);
    return length < 0 ? undefined : length;
  }

  close(): void {
    this.object.close();
  }
}
