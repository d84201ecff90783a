import koffi from "koffi";
import { errno, libc, SystemError } from "./libc.js";

const PROT_READ = 1;
const PROT_READ_WRITE = 3;
const MAP_SHARED = 0x01;
const MAP_FIXED = 0x10;
const MAP_PRIVATE_ANONYMOUS = 0x22;
const MADV_HUGEPAGE = 14;

const mmap = libc.func("intptr_t mmap(uintptr_t, size_t, int, int, int, int64_t)");
const munmap = libc.func("int munmap(uintptr_t, size_t)");
const madvise = libc.func("int madvise(uintptr_t, size_t, int)");
const unmapWhenUnreachable = new FinalizationRegistry<[bigint, number]>(([address, size]) => munmap(address, size));

export class MemoryMap {
  readonly buffer: ArrayBuffer;
  readonly address: bigint;

  /** Maps `fd`, or fresh page-aligned memory without one. */
  constructor(size: number, fd = -1, offset = 0, access: "read-write" | "read-only" = "read-write") {
    const protection = access === "read-only" ? PROT_READ : PROT_READ_WRITE;
    this.address = BigInt(mmap(0, size, protection, fd < 0 ? MAP_PRIVATE_ANONYMOUS : MAP_SHARED, fd, offset));
    if (this.address === -1n) throw new SystemError("mmap", errno());
    this.buffer = koffi.view(this.address, size);
    unmapWhenUnreachable.register(this.buffer, [this.address, size]);
  }

  /** Fewer TLB misses, where the kernel has huge pages to give. Call it before the memory is touched. */
  preferHugePages(): void {
    madvise(this.address, this.buffer.byteLength, MADV_HUGEPAGE);
  }

  /**
   * Gives the pages and the file back now. A view that outlived munmap would crash the process, so empty pages
   * take their place until the last view is collected.
   */
  release(): void {
    mmap(this.address, this.buffer.byteLength, PROT_READ_WRITE, MAP_PRIVATE_ANONYMOUS | MAP_FIXED, -1, 0);
  }
}
