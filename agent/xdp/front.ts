import { release } from "node:os";
import { AnsweredBy, FastOpenResult, ListenerCounters, XdpDrop, XdpEvent } from "../abi/counters.js";
import { Ledger } from "../abi/ledger.js";
import { MAX_ACCESS_RULES, MAX_ENDPOINTS, MAX_FAST_OPEN_KEYS, Settings } from "../abi/settings.js";
import { TfoctlError } from "../base/error.js";
import { type Tally, tallyOf } from "../base/tally.js";
import {
  BpfObject,
  type BpfProgram,
  mayCopyKernelMemory,
  reuseMaps,
  setConstants,
  verifierTrustsUs,
} from "../linux/libbpf.js";
import { BpfMap } from "../linux/libbpf-map.js";
import { SystemError } from "../linux/libc.js";
import { MemoryMap } from "../linux/memory-map.js";
import { currentObjects } from "./compile.js";
import { assignsRequestSockets } from "./requirements.js";
import { accessEntries, encodeSettings, endpointEntries, type FrontSettings, type MapEntry } from "./settings.js";

const BPF_F_XDP_HAS_FRAGS = 1 << 5;
const VERIFIER_LINES_SHOWN = 4;

export interface ListenerTallies {
  readonly syns: Tally;
  readonly fastOpen: Tally;
  readonly events: Tally;
}

interface Published {
  readonly bank: number;
  readonly value: BpfMap;
  readonly entries: readonly [BpfMap, readonly MapEntry[]][];
}

function loadRefusal(error: SystemError): TfoctlError {
  const verifierLog = /BEGIN PROG LOAD LOG --\n([\s\S]*)\n-- END PROG LOAD LOG/.exec(error.detail ?? "")?.[1];
  const lastLines = (verifierLog ?? error.detail ?? "").split("\n").slice(-VERIFIER_LINES_SHOWN).join("\n  ");
  if (verifierLog === undefined) {
    const problem = `The kernel would not load the BPF programs (${error.code}):\n  ${lastLines}\n`;
    const remedy = "Check that bpf() is allowed here (seccomp, lockdown, a user namespace), and run `tfoctl doctor`.";
    return new TfoctlError("TFOCTL_LOAD_FAILED", problem, remedy, { cause: error });
  }
  if (!verifierTrustsUs()) {
    const problem = "Loading the BPF programs is not permitted: the kernel finds that this process lacks CAP_PERFMON.";
    const remedy = "Run it as root (with sudo), or grant it that capability outside any user namespace.";
    return new TfoctlError("TFOCTL_NOT_PERMITTED", problem, remedy, { cause: error });
  }
  const problem = `The verifier of Linux ${release()} refused the BPF programs:\n  ${lastLines}\n`;
  const remedy = "Run `tfoctl doctor` to check the kernel, and `tfoctl build` to compile them afresh.";
  return new TfoctlError("TFOCTL_VERIFIER_REFUSED", problem, remedy, { cause: error });
}

function requireAtMost(count: number, limit: number, what: string): void {
  if (count <= limit) return;
  throw new TfoctlError("TFOCTL_TOO_MANY", `There are ${count} ${what}.`, `Use at most ${limit}.`);
}

/** The loaded programs and their maps. */
export class Front {
  readonly xdp: BpfProgram;
  /** Shows the agent a socket as XDP sees it. */
  readonly probe: BpfProgram;
  readonly ledger: Int32Array;
  private readonly ledgerMemory: MemoryMap;
  private published: Published | undefined;
  private readonly variants = new Map<string, BpfObject>();

  private constructor(
    private readonly object: BpfObject,
    readonly hasIngress: boolean,
  ) {
    this.xdp = object.program("tfoctl_front");
    this.probe = object.program("tfoctl_probe");
    this.ledgerMemory = new MemoryMap(Ledger.size, object.map("ledger").fd);
    this.ledger = new Int32Array(this.ledgerMemory.buffer);
  }

  static async load(
    withIngress: boolean = assignsRequestSockets(),
    maps: ReadonlyMap<string, number> = new Map(),
  ): Promise<Front> {
    const objects = await currentObjects();
    const path = withIngress ? objects.whole : objects.xdpOnly;
    const prepare = (handle: bigint): void => {
      reuseMaps(handle, maps);
      setConstants(handle, ".rodata.host", Uint8Array.of(Number(mayCopyKernelMemory())));
    };
    try {
      return new Front(BpfObject.load(path, prepare), withIngress);
    } catch (error) {
      throw error instanceof SystemError ? loadRefusal(error) : error;
    }
  }

  /** The TC program, if it `hasIngress`. Without it, kernel listeners answer with Linux's own SYN cookie. */
  get ingress(): BpfProgram {
    return this.object.program("tfoctl_ingress");
  }

  /** A second copy of the TC program. */
  ingressTwin(): BpfProgram {
    return this.variant("tfoctl_ingress", 0);
  }

  /** The same program as `xdp.frags`, for jumbo frames in native mode. */
  multiBufferXdp(): BpfProgram {
    return this.variant("tfoctl_front", BPF_F_XDP_HAS_FRAGS);
  }

  map(name: string): BpfMap {
    return this.object.map(name);
  }

  /** Fills the idle bank, switches to it in one step, then empties the other. One call at a time. */
  async publish(settings: FrontSettings): Promise<void> {
    const bank = this.published?.bank === 0 ? 1 : 0;
    const endpoints = endpointEntries(settings.listeners, bank);
    const rules = accessEntries(settings.listeners, bank);
    requireAtMost(settings.keys.length, MAX_FAST_OPEN_KEYS, "Fast Open keys");
    requireAtMost(endpoints.length, MAX_ENDPOINTS, "addresses and ports to listen on");
    requireAtMost(rules.length, MAX_ACCESS_RULES, "allow and deny prefixes");
    const next: Published = {
      bank,
      value: BpfMap.createArray("tfoctl_settings", Settings.size, 1),
      entries: [
        [this.map("endpoints"), endpoints],
        [this.map("access_rules"), rules],
      ],
    };
    const encoded = encodeSettings(settings, bank);
    let unused: Published | undefined = next;
    try {
      next.value.set(0, encoded);
      for (const [map, entries] of next.entries) for (const { key, value } of entries) map.set(key, value);
      await this.map("settings").setInnerMap(0, next.value);
      [unused, this.published] = [this.published, next];
    } finally {
      encoded.fill(0);
      if (unused) this.discard(unused);
    }
  }

  drops(): Tally {
    const map = this.map("drops");
    return tallyOf(XdpDrop.names, (code) => map.sumPerCpu(code, 1)[0]);
  }

  listenerTallies(slot: number): ListenerTallies {
    const words = this.map("listener_counters").sumPerCpu(slot, ListenerCounters.size / 8);
    const from = (offset: number) => (code: number) => words[offset / 8 + code];
    return {
      syns: tallyOf(AnsweredBy.names, from(ListenerCounters.at.syns)),
      fastOpen: tallyOf(FastOpenResult.names, from(ListenerCounters.at.fastOpen)),
      events: tallyOf(XdpEvent.names, from(ListenerCounters.at.events)),
    };
  }

  close(): void {
    if (this.published) this.discard(this.published);
    this.ledgerMemory.release();
    for (const variant of this.variants.values()) variant.close();
    this.object.close();
  }

  /** It is loaded when first needed. */
  private variant(name: string, flags: number): BpfProgram {
    try {
      const variant = this.variants.get(name) ?? this.object.loadVariant(name, flags);
      this.variants.set(name, variant);
      return variant.program(name);
    } catch (error) {
      throw error instanceof SystemError ? loadRefusal(error) : error;
    }
  }

  private discard({ value, entries }: Published): void {
    // The kernel frees a map without clearing it, and this one holds secrets (RFC 6013 section 3.5.3).
    value.set(0, new Uint8Array(Settings.size));
    value.close();
    for (const [map, keys] of entries) for (const { key } of keys) map.delete(key);
  }
}
