import { openSync } from "node:fs";
import { constants } from "node:os";
import { checkBpf, libbpf, withWarnings } from "./libbpf-calls.js";
import { BpfMap } from "./libbpf-map.js";
import { addressOf, close, errno, SystemError } from "./libc.js";

const BPF_PROG_TYPE_XDP = 6;
const BPF_XDP = 37;
const BPF_TCX_INGRESS = 46;
const BPF_TCX_EGRESS = 47;
const BPF_F_BEFORE = 1 << 3;
const MOST_TCX_PROGRAMS = 64;
const BTF_KIND_FUNC = 12;
export const XDP_MODE_FLAGS = { generic: 2, native: 4 } as const;

/** Field offsets of libbpf's and the kernel's structs on 64-bit hosts. */
const PROGRAM_INFO = { size: 80, id: 4, name: 64 } as const;
/** Its type, its id, and the sizes of a key, a value and the table. */
const MAP_INFO_WORDS = 5;
const LINK_OPTIONS = { size: 16, flags: 8 } as const;
const RUN_OPTIONS = {
  size: 80,
  input: 8,
  output: 16,
  inputSize: 24,
  outputSize: 28,
  context: 32,
  contextSize: 48,
  result: 56,
} as const;
const XDP_CONTEXT = { size: 24, dataEnd: 4, interfaceIndex: 12 } as const;

/** libbpf's option structs begin with their own size. */
function optionsOf(size: number): Buffer {
  const options = Buffer.alloc(size);
  options.writeUInt32LE(size);
  return options;
}

/** An attachment that lasts only as long as this descriptor, so it goes when the process dies. */
export interface BpfLink {
  readonly fd: number;
  close(): void;
}

/** Puts another program on an attachment, in one step and without resetting the device. */
export function swapProgram(link: BpfLink, programFd: number): void {
  checkBpf("bpf_link_update", libbpf().updateLink(link.fd, programFd, null));
}

/** For `BpfObject.load`: takes these maps in place of the object's own, each if it has the same shape. */
export function reuseMaps(handle: bigint, maps: ReadonlyMap<string, number>): void {
  const { findMap, mapType, mapKeyBytes, mapValueBytes, mapEntries, infoByFd, reuseMap } = libbpf();
  for (const [name, fd] of maps) {
    const map = findMap(handle, name);
    const info = new Uint32Array(MAP_INFO_WORDS);
    checkBpf("bpf_obj_get_info_by_fd", infoByFd(fd, info, Uint32Array.of(info.byteLength)));
    const [type, , ...sizes] = info;
    const wanted = map ? [mapType, mapKeyBytes, mapValueBytes, mapEntries].map((read) => read(map)) : [];
    if (wanted.join() === [type, ...sizes].join()) checkBpf("bpf_map__reuse_fd", reuseMap(map, fd));
  }
}

/** For `BpfObject.load`: replaces the constants of a section, if it is there, before the verifier reads them. */
export function setConstants(handle: bigint, section: string, bytes: Uint8Array): void {
  const { findMap, setInitialValue } = libbpf();
  const map = findMap(handle, section);
  if (map) checkBpf("bpf_map__set_initial_value", setInitialValue(map, bytes, bytes.length));
}

export class BpfProgram {
  constructor(readonly fd: number) {}

  get id(): number {
    return programInfo(this.fd).readUInt32LE(PROGRAM_INFO.id);
  }

  /** Fails with EBUSY or EEXIST rather than replace another program. */
  attachXdp(interfaceIndex: number, mode: "native" | "generic"): BpfLink {
    return this.link(interfaceIndex, BPF_XDP, XDP_MODE_FLAGS[mode]);
  }

  /** Ahead of the programs that are there. */
  attachIngress(interfaceIndex: number): BpfLink {
    return this.link(interfaceIndex, BPF_TCX_INGRESS, BPF_F_BEFORE);
  }

  /** Runs it once on a frame that goes nowhere, and gives what it returned. */
  run(frame: Uint8Array): number {
    const options = optionsOf(RUN_OPTIONS.size);
    options.writeBigUInt64LE(addressOf(frame), RUN_OPTIONS.input);
    options.writeUInt32LE(frame.length, RUN_OPTIONS.inputSize);
    checkBpf("bpf_prog_test_run_opts", libbpf().run(this.fd, options));
    return options.readInt32LE(RUN_OPTIONS.result);
  }

  /** Runs an XDP program once, as if the frame had come in on that device. What it writes lands in `frame`. */
  runOn(interfaceIndex: number, frame: Uint8Array): void {
    const scratch = Buffer.alloc(RUN_OPTIONS.size + XDP_CONTEXT.size + frame.length);
    const [context, data] = [scratch.subarray(RUN_OPTIONS.size), scratch.subarray(-frame.length)];
    data.set(frame);
    context.writeUInt32LE(frame.length, XDP_CONTEXT.dataEnd);
    context.writeUInt32LE(interfaceIndex, XDP_CONTEXT.interfaceIndex);
    scratch.writeUInt32LE(RUN_OPTIONS.size);
    for (const at of [RUN_OPTIONS.input, RUN_OPTIONS.output]) scratch.writeBigUInt64LE(addressOf(data), at);
    for (const at of [RUN_OPTIONS.inputSize, RUN_OPTIONS.outputSize]) scratch.writeUInt32LE(frame.length, at);
    scratch.writeBigUInt64LE(addressOf(context), RUN_OPTIONS.context);
    scratch.writeUInt32LE(XDP_CONTEXT.size, RUN_OPTIONS.contextSize);
    checkBpf("bpf_prog_test_run_opts", libbpf().run(this.fd, scratch));
    frame.set(data);
  }

  private link(interfaceIndex: number, attachType: number, flags: number): BpfLink {
    const options = optionsOf(LINK_OPTIONS.size);
    options.writeUInt32LE(flags, LINK_OPTIONS.flags);
    const fd = checkBpf("bpf_link_create", libbpf().createLink(this.fd, interfaceIndex, attachType, options));
    return { fd, close: () => close(fd) };
  }
}

export class BpfObject {
  private constructor(
    private readonly handle: bigint,
    /** Stays open for `loadVariant`, since installing another release removes the file. */
    private readonly file: number,
  ) {}

  /** A failure's `detail` holds libbpf's and the verifier's words. */
  static load(path: string, prepare: (handle: bigint) => void = () => {}): BpfObject {
    const opened = withWarnings(() => ({ handle: libbpf().openObject(path, null), errno: errno() }));
    const { handle } = opened.result;
    if (!handle) throw new SystemError("bpf_object__open_file", opened.result.errno, opened.warnings.trim());
    const loaded = withWarnings((): number => {
      prepare(handle);
      return libbpf().loadObject(handle);
    });
    if (loaded.result < 0) {
      libbpf().closeObject(handle);
      throw new SystemError("bpf_object__load", -loaded.result, loaded.warnings.trim());
    }
    return new BpfObject(handle, openSync(path, "r"));
  }

  /** Loads one program again, with other BPF_F_ flags. The two share every map. */
  loadVariant(name: string, flags: number): BpfObject {
    const { nextProgram, nextMap, findProgram, setAutoload, setProgramFlags, mapFd, reuseMap } = libbpf();
    return BpfObject.load(`/proc/self/fd/${this.file}`, (variant) => {
      for (let each = nextProgram(variant, null); each; each = nextProgram(variant, each)) setAutoload(each, false);
      setAutoload(findProgram(variant, name), true);
      setProgramFlags(findProgram(variant, name), flags);
      for (let own = nextMap(this.handle, null), map = null; own; own = nextMap(this.handle, own)) {
        map = nextMap(variant, map);
        checkBpf("bpf_map__reuse_fd", reuseMap(map, mapFd(own)));
      }
    });
  }

  program(name: string): BpfProgram {
    const program = libbpf().findProgram(this.handle, name);
    if (!program) throw new Error(`the BPF object has no program ${name}`);
    return new BpfProgram(checkBpf(`bpf_program__fd(${name})`, libbpf().programFd(program)));
  }

  map(name: string): BpfMap {
    return new BpfMap(checkBpf(`bpf_object__find_map_fd_by_name(${name})`, libbpf().findMapFd(this.handle, name)));
  }

  close(): void {
    libbpf().closeObject(this.handle);
    close(this.file);
  }
}

function programInfo(fd: number): Buffer {
  const info = Buffer.alloc(PROGRAM_INFO.size);
  checkBpf("bpf_obj_get_info_by_fd", libbpf().infoByFd(fd, info, Uint32Array.of(info.length)));
  return info;
}

/** The ids of a device's tcx programs, in the order that they run. None if the device has gone. */
function tcxPrograms(interfaceIndex: number, hook: number): number[] {
  const [ids, count] = [new Uint32Array(MOST_TCX_PROGRAMS), Uint32Array.of(MOST_TCX_PROGRAMS)];
  const result: number = libbpf().queryPrograms(interfaceIndex, hook, 0, null, ids, count);
  return result < 0 ? [] : [...ids.subarray(0, count[0])];
}

export const ingressPrograms = (interfaceIndex: number): number[] => tcxPrograms(interfaceIndex, BPF_TCX_INGRESS);
export const egressPrograms = (interfaceIndex: number): number[] => tcxPrograms(interfaceIndex, BPF_TCX_EGRESS);

/** Undefined if the program has gone, or without CAP_SYS_ADMIN. */
export function programName(id: number): string | undefined {
  const fd: number = libbpf().programFdById(id);
  if (fd < 0) return undefined;
  try {
    return programInfo(fd).toString("latin1", PROGRAM_INFO.name).split("\0")[0];
  } finally {
    close(fd);
  }
}

/** Loads an XDP program and closes it again. Negative, with an errno, if it was refused. */
function tryProgram(...instructions: bigint[]): number {
  const code = BigUint64Array.from(instructions);
  const fd: number = libbpf().loadProgram(BPF_PROG_TYPE_XDP, null, "GPL", code, code.length, null);
  if (fd >= 0) close(fd);
  return fd;
}

/** The verifier has stricter rules for a loader without CAP_PERFMON, and no two of them are worded alike. */
export function verifierTrustsUs(): boolean {
  // w0 = w10; exit. Only such a loader is forbidden to copy a part of a pointer.
  return tryProgram(0xa0bcn, 0x95n) !== -constants.errno.EACCES;
}

/** A kernel in lockdown for confidentiality has no bpf_probe_read_kernel. */
export function mayCopyKernelMemory(): boolean {
  // r1 = r10; r1 += -8; r2 = 8; r3 = 0; call bpf_probe_read_kernel; exit.
  return tryProgram(0xa1bfn, 0xfffffff8_00000107n, 0x8_000002b7n, 0x03b7n, 0x71_00000085n, 0x95n) >= 0;
}

export function libbpfVersion(): string {
  return `${libbpf().majorVersion()}.${libbpf().minorVersion()}`;
}

/** Asks the kernel's BTF, since distributions backport functions and a version number would mislead. */
export function kernelHasFunction(name: string): boolean {
  const btf = libbpf().loadKernelBtf();
  if (!btf) return false;
  const found = libbpf().findInBtf(btf, name, BTF_KIND_FUNC) > 0;
  libbpf().freeBtf(btf);
  return found;
}
