import { spawnSync } from "node:child_process";
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { TfoctlError } from "../../agent/base/error.js";
import { Host } from "./host.js";
import { removeLeftovers, removeNamespace, uniquePrefix } from "./leftovers.js";

const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

const openLabs = new Set<Lab>();

function closeAll(): void {
  for (const lab of openLabs) lab.close();
}

function closeAllAndDie(signal: NodeJS.Signals): void {
  closeAll();
  process.kill(process.pid, signal);
}

function watchForTheEnd(method: "on" | "off"): void {
  process[method]("exit", closeAll);
  for (const signal of ENDING_SIGNALS) process[method](signal, closeAllAndDie);
}

function addNamespace(name: string): void {
  const { error, status, stderr } = spawnSync("ip", ["netns", "add", name], { encoding: "utf8" });
  if (error) throw new TfoctlError("TFOCTL_LAB", "The ip command is missing.", "Install iproute2.", { cause: error });
  if (status === 0) return;
  throw new TfoctlError(
    "TFOCTL_LAB",
    `A network namespace could not be made: ${stderr.trim()}.`,
    "Run this as root; a container must be privileged.",
  );
}

/** Hosts with no route out, and everything started in them. All of it goes on `close`, on exit and on Ctrl-C. */
export class Lab {
  /** A scratch folder. Others may enter it, for servers that drop root. */
  readonly folder: string;
  readonly #prefix = uniquePrefix();
  readonly #cleanups = new Set<() => void>();
  #serial = 0;

  constructor() {
    if (process.geteuid?.() !== 0) {
      throw new TfoctlError("TFOCTL_LAB", "Making network namespaces needs root.", "Run this again with sudo.");
    }
    removeLeftovers();
    if (openLabs.size === 0) watchForTheEnd("on");
    openLabs.add(this);
    this.folder = mkdtempSync(join(tmpdir(), this.#prefix));
    chmodSync(this.folder, 0o711);
    this.defer(() => rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 }));
  }

  /** A host with only its loopback interface. Its kernel does Fast Open in both roles. */
  addHost(role: string): Host {
    const host = new Host(this, this.#prefix + this.uniqueName(role));
    addNamespace(host.namespace);
    this.defer(() => removeNamespace(host.namespace));
    host.setSysctls({
      "net.ipv4.tcp_fastopen": 3,
      "net.ipv6.conf.all.accept_dad": 0,
      "net.ipv6.conf.default.accept_dad": 0,
      "net.ipv6.conf.default.router_solicitations": 0,
    });
    host.ip("link set lo up");
    return host;
  }

  uniqueName(stem: string): string {
    return `${stem}${this.#serial++}`;
  }

  /** Writes a file in the scratch folder and returns its path. By default only its owner may read it. */
  writeFile(name: string, content: string | Uint8Array, mode = 0o600): string {
    const path = join(this.folder, name);
    writeFileSync(path, content, { mode });
    return path;
  }

  /** Clean-ups run last first, and are synchronous so that they can run on exit. The result withdraws this one. */
  defer(cleanup: () => void): () => void {
    this.#cleanups.add(cleanup);
    return () => this.#cleanups.delete(cleanup);
  }

  close(): void {
    const failures: unknown[] = [];
    for (const cleanup of [...this.#cleanups].reverse()) {
      try {
        cleanup();
      } catch (error) {
        failures.push(error);
      }
    }
    this.#cleanups.clear();
    if (openLabs.delete(this) && openLabs.size === 0) watchForTheEnd("off");
    if (failures.length > 0) throw new AggregateError(failures, "The lab could not clean up everything.");
  }
}
