import { type BpfLink, type BpfProgram, ingressPrograms } from "../linux/libbpf.js";
import { hasErrorCode } from "../linux/libc.js";
import type { Link } from "../linux/link.js";

/**
 * The device from which the host's IP takes an interface's frames. For a port that is its bridge: br_netfilter would
 * drop a socket that was assigned on the port.
 */
export function arrivalOf({ index, master }: Link): number {
  return master?.kind === "bridge" ? master.index : index;
}

/** Keeps the TC program first on its devices, since a program ahead of it may end the chain. */
export class Ingress {
  /** `overtaken` are the programs that ours was put ahead of. One that then moves ahead again is not fought with. */
  private readonly links = new Map<number, { link: BpfLink; overtaken: readonly number[] }>();

  constructor(private readonly program: BpfProgram) {}

  keepOn(interfaces: readonly Link[]): void {
    const wanted = new Set(interfaces.map(arrivalOf));
    for (const [index, { link, overtaken }] of this.links) {
      if (wanted.has(index) && this.isAhead(index, overtaken)) continue;
      link.close();
      this.links.delete(index);
    }
    for (const index of wanted) {
      if (this.links.has(index)) continue;
      try {
        this.links.set(index, { overtaken: ingressPrograms(index), link: this.program.attachIngress(index) });
      } catch (error) {
        if (!hasErrorCode(error, "ENODEV")) throw error;
      }
    }
  }

  private isAhead(index: number, overtaken: readonly number[]): boolean {
    const ids = ingressPrograms(index);
    const place = ids.indexOf(this.program.id);
    return place >= 0 && ids.slice(0, place).every((id) => overtaken.includes(id));
  }

  close(): void {
    this.keepOn([]);
  }
}
