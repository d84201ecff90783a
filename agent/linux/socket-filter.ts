import { addressOf, SOL_SOCKET, setSocketOption } from "./libc.js";

/** A big-endian field that must have one of some values. */
export interface Match {
  readonly offset: number;
  readonly bytes: 1 | 2;
  readonly anyOf: readonly number[];
}

/** Passes the packets that satisfy every match. */
export interface Filter {
  /** Offsets count from the end of an IPv4 header, rather than from the start of the packet. */
  readonly afterIpv4Header: boolean;
  readonly matches: readonly Match[];
}

export const DROP_ALL: Filter = { afterIpv4Header: false, matches: [{ offset: 0, bytes: 1, anyOf: [] }] };

const SO_ATTACH_FILTER = 26;
const LOAD_X_CONSTANT = 0x01;
const LOAD_X_IPV4_HEADER_LENGTH = 0xb1;
const LOAD_AT_X = { 1: 0x50, 2: 0x48 };
const JUMP_IF_EQUAL = 0x15;
const RETURN = 0x06;

/** A classic BPF instruction, struct sock_filter. */
const instruction = (code: number, operand: number, skipIfTrue = 0): bigint =>
  BigInt(code) | (BigInt(skipIfTrue) << 16n) | (BigInt(operand) << 32n);

function compile({ offset, bytes, anyOf }: Match): bigint[] {
  return [
    instruction(LOAD_AT_X[bytes], offset),
    ...anyOf.map((value, index) => instruction(JUMP_IF_EQUAL, value, anyOf.length - index)),
    instruction(RETURN, 0),
  ];
}

export function attachFilter(fd: number, filter: Filter): void {
  const code = [
    instruction(filter.afterIpv4Header ? LOAD_X_IPV4_HEADER_LENGTH : LOAD_X_CONSTANT, 0),
    ...filter.matches.flatMap(compile),
    instruction(RETURN, 0xffffffff),
  ];
  // struct sock_fprog, then the code that it points to: one array, so that the code lives as long as the call.
  const program = BigUint64Array.of(BigInt(code.length), 0n, ...code);
  program[1] = addressOf(program.subarray(2));
  setSocketOption(fd, SOL_SOCKET, SO_ATTACH_FILTER, program.subarray(0, 2));
}
