import koffi from "koffi";
import type { BpfProgram } from "../../agent/linux/libbpf.js";
import { checkBpf } from "../../agent/linux/libbpf-calls.js";
import { addressOf } from "../../agent/linux/libc.js";

export const XdpAction = { aborted: 0, drop: 1, pass: 2, tx: 3, redirect: 4 } as const;

/** Field offsets of struct bpf_test_run_opts and struct xdp_md. */
const OPTIONS = {
  size: 80,
  in: 8,
  out: 16,
  inSize: 24,
  outSize: 28,
  context: 32,
  contextSize: 48,
  repeat: 60,
} as const;
const RESULTS = { action: 56, duration: 64 } as const;
const CONTEXT = { size: 24, dataEnd: 4, interfaceIndex: 12 } as const;

const run = koffi.load("libbpf.so.1").func("int bpf_prog_test_run_opts(int, void *)");

export interface TestRunResult {
  readonly action: number;
  readonly frame: Uint8Array;
  readonly nanoseconds: number;
}

/** BPF_PROG_TEST_RUN. The frame arrives on the loopback interface, unless another is given. */
export function testRun(program: BpfProgram, frame: Uint8Array, interfaceIndex = 0, repeat = 1): TestRunResult {
  // One buffer serves both ways: the kernel has copied the input before it writes the output.
  const output = Buffer.alloc(frame.length + 1024);
  output.set(frame);
  const options = Buffer.alloc(OPTIONS.size + CONTEXT.size);
  options.writeUInt32LE(OPTIONS.size);
  options.writeBigUInt64LE(addressOf(output), OPTIONS.in);
  options.writeBigUInt64LE(addressOf(output), OPTIONS.out);
  options.writeUInt32LE(frame.length, OPTIONS.inSize);
  options.writeUInt32LE(output.length, OPTIONS.outSize);
  options.writeUInt32LE(repeat, OPTIONS.repeat);
  if (interfaceIndex !== 0) {
    const context = options.subarray(OPTIONS.size);
    context.writeUInt32LE(frame.length, CONTEXT.dataEnd);
    context.writeUInt32LE(interfaceIndex, CONTEXT.interfaceIndex);
    options.writeBigUInt64LE(addressOf(context), OPTIONS.context);
    options.writeUInt32LE(CONTEXT.size, OPTIONS.contextSize);
  }
  checkBpf("bpf_prog_test_run_opts", run(program.fd, options));
  return {
    action: options.readInt32LE(RESULTS.action),
    frame: new Uint8Array(output.buffer, output.byteOffset, options.readUInt32LE(OPTIONS.outSize)),
    nanoseconds: options.readUInt32LE(RESULTS.duration),
  };
}
