import koffi, { type LibraryHandle } from "koffi";
import { TfoctlError } from "../base/error.js";
import { libc, SystemError } from "./libc.js";

const PROTOTYPES = {
  setPrint: "void *libbpf_set_print(void *)",
  majorVersion: "uint32_t libbpf_major_version()",
  minorVersion: "uint32_t libbpf_minor_version()",
  possibleCpus: "int libbpf_num_possible_cpus()",
  openObject: "void *bpf_object__open_file(const char *, void *)",
  loadObject: "int bpf_object__load(void *)",
  closeObject: "void bpf_object__close(void *)",
  findProgram: "void *bpf_object__find_program_by_name(void *, const char *)",
  findMapFd: "int bpf_object__find_map_fd_by_name(void *, const char *)",
  nextProgram: "void *bpf_object__next_program(void *, void *)",
  setAutoload: "int bpf_program__set_autoload(void *, bool)",
  setProgramFlags: "int bpf_program__set_flags(void *, uint32_t)",
  nextMap: "void *bpf_object__next_map(void *, void *)",
  mapFd: "int bpf_map__fd(void *)",
  findMap: "void *bpf_object__find_map_by_name(void *, const char *)",
  mapType: "int bpf_map__type(void *)",
  mapKeyBytes: "uint32_t bpf_map__key_size(void *)",
  mapValueBytes: "uint32_t bpf_map__value_size(void *)",
  mapEntries: "uint32_t bpf_map__max_entries(void *)",
  setInitialValue: "int bpf_map__set_initial_value(void *, void *, size_t)",
  reuseMap: "int bpf_map__reuse_fd(void *, int)",
  loadProgram: "int bpf_prog_load(int, const char *, const char *, void *, size_t, void *)",
  programFd: "int bpf_program__fd(void *)",
  programFdById: "int bpf_prog_get_fd_by_id(uint32_t)",
  infoByFd: "int bpf_obj_get_info_by_fd(int, void *, void *)",
  run: "int bpf_prog_test_run_opts(int, void *)",
  createLink: "int bpf_link_create(int, int, int, void *)",
  queryPrograms: "int bpf_prog_query(int, int, uint32_t, void *, void *, void *)",
  updateLink: "int bpf_link_update(int, int, void *)",
  createMap: "int bpf_map_create(int, const char *, uint32_t, uint32_t, uint32_t, void *)",
  update: "int bpf_map_update_elem(int, void *, void *, uint64_t)",
  lookup: "int bpf_map_lookup_elem(int, void *, void *)",
  nextKey: "int bpf_map_get_next_key(int, void *, void *)",
  lookupBatch: "int bpf_map_lookup_batch(int, void *, void *, void *, void *, void *, void *)",
  delete: "int bpf_map_delete_elem(int, void *)",
  updateBatch: "int bpf_map_update_batch(int, void *, void *, void *, void *)",
  deleteBatch: "int bpf_map_delete_batch(int, void *, void *, void *)",
  openRing: "void *ring_buffer__new(int, void *, void *, void *)",
  consumeRing: "int ring_buffer__consume(void *)",
  closeRing: "void ring_buffer__free(void *)",
  loadKernelBtf: "void *btf__load_vmlinux_btf()",
  findInBtf: "int btf__find_by_name_kind(void *, const char *, uint32_t)",
  freeBtf: "void btf__free(void *)",
} as const;

type Calls = Record<keyof typeof PROTOTYPES, ReturnType<LibraryHandle["func"]>>;
let calls: Calls | undefined;

/** Loads the library on first use, so that commands which need no BPF work without it. */
export function libbpf(): Calls {
  if (calls) return calls;
  try {
    const library = koffi.load("libbpf.so.1");
    calls = Object.fromEntries(Object.entries(PROTOTYPES).map(([name, text]) => [name, library.func(text)])) as Calls;
  } catch (cause) {
    throw new TfoctlError(
      "TFOCTL_NO_LIBBPF",
      "libbpf.so.1 could not be loaded.",
      "Install libbpf 1.0 or later (on Debian and Ubuntu: apt-get install libbpf1).",
      { cause },
    );
  }
  calls.setPrint(null);
  return calls;
}

/** libbpf returns a negative errno. */
export function checkBpf(call: string, result: number): number {
  if (result < 0) throw new SystemError(call, -result);
  return result;
}

const LIBBPF_WARN = 0;
const PrintCallback = koffi.pointer(koffi.proto("int", ["int", "void *", "void *"]));
const vasprintf = libc.func("int vasprintf(void *, void *, void *)");

/** Runs `action` and returns what libbpf warned of meanwhile, which includes the verifier's log. */
export function withWarnings<Result>(action: () => Result): { result: Result; warnings: string } {
  let warnings = "";
  const print = koffi.register((level: number, format: bigint, values: bigint): number => {
    const text = new BigUint64Array(1);
    if (level === LIBBPF_WARN && vasprintf(text, format, values) >= 0) {
      warnings += koffi.decode.string(text[0]);
      koffi.free(text[0]);
    }
    return 0;
  }, PrintCallback);
  libbpf().setPrint(print);
  try {
    const result = action();
    return { result, warnings };
  } finally {
    libbpf().setPrint(null);
    koffi.unregister(print);
  }
}
