import { type BpfLink, type BpfProgram, ingressPrograms } from "../linux/libbpf.js";
import { hasErrorCode } from "../linux/libc.js";
import type { Link } from "../linux/link.js";
import type { Front } from "./front.js";

/**
 * The device from which the host's IP takes an interface's frames. For a port that is its bridge: br_netfilter would
 * drop a socket that was assigned on the port.
 */
export function arrivalOf({ index, master }: Link): number {
  return master?.kind === "bridge" ? master.index : index;
}

interface Placed {
  readonly program: BpfProgram;
  readonly link: BpfLink;
  /** The programs that ours was put ahead of. One that then moves ahead again is not fought with. */
  readonly overtaken: readonly number[];
}

/** Keeps the TC program first on its devices, since a program ahead of it may end the chain. */
export class Ingress {
  private readonly placed = new Map<number, Placed>();

  constructor(private readonly front: Pick<Front, "ingress" | "ingressTwin">) {}

  keepOn(interfaces: readonly Link[]): void {
    const wanted = new Set(interfaces.map(arrivalOf));
    for (const [index, { link }] of this.placed) {
      if (wanted.has(index)) continue;
      link.close();
      this.placed.delete(index);
    }
    for (const index of wanted) {
      try {
        this.putFirst(index);
      } catch (error) {
        if (!hasErrorCode(error, "ENODEV")) throw error;
      }
    }
  }

  close(): void {
    this.keepOn([]);
  }

  /** The kernel cannot move a program, nor attach one twice. So its twin goes in ahead, and only then does it leave. */
  private putFirst(index: number): void {
    const old = this.placed.get(index);
    const present = ingressPrograms(index);
    const place = old ? present.indexOf(old.program.id) : -1;
    if (place >= 0 && present.slice(0, place).every((id) => old?.overtaken.includes(id))) return;
    const { ingress } = this.front;
    const program = present.includes(ingress.id) ? this.front.ingressTwin() : ingress;
    this.placed.set(index, { program, overtaken: present, link: program.attachIngress(index) });
    old?.link.close();
  }
}
