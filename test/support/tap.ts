import { PacketSocket } from "../../agent/linux/packet-socket.js";
import type { Port } from "../../cli/lab/host.js";
import { waitFor } from "../../cli/lab/wait.js";

/** Sends whole frames from a port and reads those that arrive there. The host's kernel sees them too. */
export class Tap {
  readonly #socket: PacketSocket;
  readonly #forget: () => void;

  constructor(port: Port) {
    this.#socket = port.host.inside(() => new PacketSocket(port.index));
    this.#forget = port.host.lab.defer(() => this.#socket.close());
  }

  send(frame: Uint8Array): void {
    if (!this.#socket.send(frame)) throw new Error("The link refused the frame.");
  }

  /** The frames that have arrived and were not read yet. */
  *drain(): Generator<Buffer> {
    for (let frame = this.#socket.receive(); frame; frame = this.#socket.receive()) yield frame;
  }

  /** Skips frames until `pick` makes something of one. */
  next<Picked>(what: string, pick: (frame: Buffer) => Picked | undefined | false, timeoutMs?: number) {
    const firstPicked = () => {
      for (const frame of this.drain()) {
        const picked = pick(frame);
        if (picked) return picked;
      }
      return undefined;
    };
    return waitFor(what, firstPicked, timeoutMs);
  }

  close(): void {
    this.#forget();
    this.#socket.close();
  }
}
