import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { machine } from "node:os";
import { basename, dirname, join } from "node:path";
import { promisify } from "node:util";
import { renderAbiHeader } from "../abi/header.js";
import { messageOf, TfoctlError } from "../base/error.js";
import { packageRoot } from "../base/package.js";

const SOURCE_FOLDER = join(packageRoot, "bpf");
const OBJECT_FOLDER = join(packageRoot, "dist", "bpf");
/** Without strict aliasing, as in the kernel: the programs read headers both as fields and as words. */
const CLANG_FLAGS = [
  "-target",
  "bpf",
  "-mcpu=v3",
  "-O2",
  "-g",
  "-Wall",
  "-Werror",
  "-fno-strict-aliasing",
  "-fdebug-compilation-dir=.",
];
const INSTALL_COMPILER = "On Debian and Ubuntu: apt-get install clang libbpf-dev linux-libc-dev.";

/**
 * `xdpOnly` is for kernels without the TC program's kfunc. libbpf would look for that in the modules' BTF even if the
 * program is not loaded, and fail without CAP_SYS_ADMIN.
 */
export type Objects = Readonly<Record<"whole" | "xdpOnly" | "queueProbe", string>>;

/** The names hold a digest of all that went into the objects, so a stale one is never loaded. */
function objectPaths(): Objects {
  const digest = createHash("sha256").update(CLANG_FLAGS.join(" ")).update(renderAbiHeader());
  for (const name of readdirSync(SOURCE_FOLDER, { recursive: true, encoding: "utf8" }).sort()) {
    if (/\.[ch]$/.test(name)) digest.update(name).update(readFileSync(join(SOURCE_FOLDER, name)));
  }
  const stem = join(OBJECT_FOLDER, `front-${digest.digest("hex").slice(0, 16)}`);
  return { whole: `${stem}.o`, xdpOnly: `${stem}-xdp.o`, queueProbe: `${stem}-queue.o` };
}

function makeScratchFolder(beside: string): string {
  try {
    mkdirSync(dirname(beside), { recursive: true });
    return mkdtempSync(`${beside}.`);
  } catch (cause) {
    const problem = `The BPF programs need compiling, and ${dirname(beside)} cannot be written (${messageOf(cause)}).`;
    throw new TfoctlError("TFOCTL_COMPILE_FAILED", problem, "Run `tfoctl build` as the owner of that folder.", {
      cause,
    });
  }
}

/** Compiles one BPF source file, which may include "abi.h". The object appears whole or not at all. */
export async function compileBpf(source: string, object: string, defines: string[] = []): Promise<void> {
  const scratch = makeScratchFolder(object);
  const output = join(scratch, "object.o");
  // The BPF target has no asm/ headers of its own, and Debian keeps the host's in a folder for each architecture.
  const includes = ["-I", scratch, "-I", ".", "-idirafter", `/usr/include/${machine()}-linux-gnu`];
  const flags = [...CLANG_FLAGS, ...defines, ...includes, `-fdebug-prefix-map=${scratch}=.`];
  try {
    writeFileSync(join(scratch, "abi.h"), renderAbiHeader());
    const clang = process.env.CLANG ?? "clang";
    await promisify(execFile)(clang, [...flags, "-c", basename(source), "-o", output], { cwd: dirname(source) });
    renameSync(output, object);
  } catch (cause) {
    const { code, stderr } = cause as { code?: unknown; stderr?: string };
    if (code === "ENOENT") {
      throw new TfoctlError(
        "TFOCTL_NO_CLANG",
        "The BPF programs need compiling, and clang was not found.",
        INSTALL_COMPILER,
      );
    }
    const problem = `clang could not compile ${basename(source)}:\n${stderr?.trim() || messageOf(cause)}\n`;
    throw new TfoctlError(
      "TFOCTL_COMPILE_FAILED",
      problem,
      `It needs clang 14 or later and libbpf's headers. ${INSTALL_COMPILER}`,
    );
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

/** Compiles bpf/ afresh, and removes older objects. */
export async function compilePrograms(): Promise<Objects> {
  const objects = objectPaths();
  const source = join(SOURCE_FOLDER, "front.c");
  const results = await Promise.allSettled([
    compileBpf(source, objects.whole),
    compileBpf(source, objects.xdpOnly, ["-DWITHOUT_INGRESS"]),
    compileBpf(join(SOURCE_FOLDER, "queue_probe.c"), objects.queueProbe),
  ]);
  for (const result of results) if (result.status === "rejected") throw result.reason;
  for (const name of readdirSync(OBJECT_FOLDER)) {
    const path = join(OBJECT_FOLDER, name);
    if (name.endsWith(".o") && !Object.values(objects).includes(path)) rmSync(path, { force: true });
  }
  return objects;
}

/** The objects that match the source, compiled now if they are not there. */
export async function currentObjects(): Promise<Objects> {
  const objects = objectPaths();
  return Object.values(objects).every(existsSync) ? objects : compilePrograms();
}
