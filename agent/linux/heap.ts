import { libc } from "./libc.js";

/** V8 frees the memory of array buffers in the background, just after a collection. */
const FREEING_MS = 100;

function findTrim(): ((keptBytes: number) => number) | undefined {
  try {
    return libc.func("int malloc_trim(size_t)");
  } catch {
    // Only glibc has it.
    return undefined;
  }
}

const trim = findTrim();
const collections = new FinalizationRegistry<undefined>(() => {
  awaited = false;
  setTimeout(() => trim?.(0), FREEING_MS).unref();
});
let awaited = false;

/** By itself, glibc returns only the top of its heap to the kernel, so one live block keeps all that was freed below. */
export function trimHeapAfterCollection(): void {
  if (!awaited) collections.register({}, undefined);
  awaited = true;
}
