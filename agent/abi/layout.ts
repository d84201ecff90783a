import type { Code } from "../base/code.js";

/**
 * Describes what the BPF programs and TypeScript share. Each description yields the offsets and codes that
 * TypeScript uses and the C declaration that the programs are compiled with, so the two cannot drift apart.
 */
export interface FieldType {
  readonly cType: string;
  readonly size: number;
  readonly align: number;
  readonly count?: number;
}

export interface Declared {
  readonly declaration: string;
}

export interface Struct<Field extends string> extends FieldType, Declared {
  readonly at: Readonly<Record<Field, number>>;
}

export interface Enumeration<Kind extends string, Name extends string> extends Declared {
  readonly code: Readonly<Record<Name, Code<Kind>>>;
  /** In the order of their codes. */
  readonly names: readonly Name[];
  readonly meaning: Readonly<Record<Name, string>>;
}

const scalar = (cType: string, size: number): FieldType => ({ cType, size, align: size });

/** Scalars are in host order (little-endian: other hosts are refused), except `be16`. */
export const u8: FieldType = scalar("__u8", 1);
export const u16: FieldType = scalar("__u16", 2);
export const be16: FieldType = scalar("__be16", 2);
export const u32: FieldType = scalar("__u32", 4);
export const s32: FieldType = scalar("__s32", 4);
export const u64: FieldType = scalar("__u64", 8);

export function array(element: FieldType, count: number): FieldType {
  return { cType: element.cType, size: element.size * count, align: element.align, count };
}

/** 16 bytes in network order, IPv4 in its mapped form. */
export const address: FieldType = array(scalar("__be32", 4), 4);

const snakeCase = (name: string): string => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
const roundUp = (value: number, multiple: number): number => Math.ceil(value / multiple) * multiple;

export function struct<Field extends string>(name: string, fields: Record<Field, FieldType>): Struct<Field> {
  const offsets: [string, number][] = [];
  const members: string[] = [];
  let end = 0;
  let align = 1;
  for (const [field, type] of Object.entries<FieldType>(fields)) {
    const offset = roundUp(end, type.align);
    offsets.push([field, offset]);
    members.push(`\t${type.cType} ${snakeCase(field)}${type.count === undefined ? "" : `[${type.count}]`};`);
    end = offset + type.size;
    align = Math.max(align, type.align);
  }
  const cType = `struct ${name}`;
  const size = roundUp(end, align);
  const check = `_Static_assert(sizeof(${cType}) == ${size}, "clang and TypeScript disagree");`;
  const at = Object.freeze(Object.fromEntries(offsets)) as Record<Field, number>;
  return { cType, size, align, at, declaration: [`${cType} {`, ...members, "};", check].join("\n") };
}

/** In C, `enumeration("drop", { denied })` gives DROP_DENIED and DROP_COUNT. */
export function enumeration<Kind extends string, Name extends string>(
  name: Kind,
  meaning: Record<Name, string>,
): Enumeration<Kind, Name> {
  const names = Object.keys(meaning) as Name[];
  const code = Object.freeze(Object.fromEntries(names.map((each, index) => [each, index]))) as Record<Name, Code<Kind>>;
  const constant = (each: string): string => `${name}_${snakeCase(each)}`.toUpperCase();
  const members = names.map((each) => `\t${constant(each)}, /* ${meaning[each]} */`);
  const declaration = [`enum ${name} {`, ...members, `\t${constant("count")}`, "};"].join("\n");
  return { code, names, meaning, declaration };
}

export function defines(values: Record<string, number | string>): Declared {
  const lines = Object.entries(values).map(([name, value]) => `#define ${name} ${value}`);
  return { declaration: lines.join("\n") };
}
