import { closeSync, openSync } from "node:fs";
import { check, libc } from "./libc.js";

const CLONE_NEWNET = 0x40000000;
const setns = libc.func("int setns(int, int)");

/**
 * Runs `work` with this thread in the network namespace at `path`. A socket stays in the namespace that it was made in,
 * but anything that `work` defers, even to the next tick, runs outside.
 */
export function inNamespace<Result>(path: string, work: () => Result): Result {
  const away = openSync(path, "r");
  const home = openSync("/proc/thread-self/ns/net", "r");
  try {
    check("setns", setns(away, CLONE_NEWNET));
    return work();
  } finally {
    check("setns", setns(home, CLONE_NEWNET));
    closeSync(away);
    closeSync(home);
  }
}
