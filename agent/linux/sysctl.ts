import { readFileSync, writeFileSync } from "node:fs";

const pathOf = (name: string): string => `/proc/sys/${name.replaceAll(".", "/")}`;

/** Undefined where this kernel has no such setting, or we may not read it. */
export function readSysctl(name: string): string | undefined {
  try {
    return readFileSync(pathOf(name), "latin1").trim();
  } catch {
    return undefined;
  }
}

export function writeSysctl(name: string, value: string): void {
  writeFileSync(pathOf(name), value);
}
