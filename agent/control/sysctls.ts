import { readFileSync, renameSync, rmSync, statSync, writeFileSync } from "node:fs";
import { TfoctlError } from "../base/error.js";
import type { Log, LogLevel } from "../base/log.js";
import { readSysctl, writeSysctl } from "../linux/sysctl.js";
import { codeOf, reasonOf } from "./os-error.js";

interface Change {
  readonly found: string;
  readonly written: string;
}

interface Journal {
  /** The boot and the network namespace. A journal from any other describes values that are gone. */
  readonly host: string;
  readonly changes: Record<string, Change>;
}

/** Where the sysctls are read and written. */
export interface SysctlStore {
  identity(): string;
  read(name: string): string | undefined;
  write(name: string, value: string): void;
}

const kernel: SysctlStore = {
  identity: () => `${readSysctl("kernel.random.boot_id")} ${statSync("/proc/thread-self/ns/net").ino}`,
  read: readSysctl,
  write: writeSysctl,
};

export const journalBeside = (controlSocket: string): string => `${controlSocket}.sysctls`;
/** For a new agent, until the old one has left the journal to it. */
export const upgradeJournalBeside = (controlSocket: string): string => `${journalBeside(controlSocket)}.upgrade`;

/**
 * The sysctls that the agent has changed. Each change is written to a journal before it is made, so that the next
 * agent can undo what a killed one left.
 */
export class Sysctls {
  private readonly changes = new Map<string, Change>();

  /** Undoes what the journal holds. The caller must own the control socket, which keeps two agents off one journal. */
  constructor(
    private journal: string | undefined,
    private readonly log: Log,
    private readonly store: SysctlStore = kernel,
  ) {
    for (const [name, change] of Object.entries(this.readJournal())) this.changes.set(name, change);
    this.restoreAll();
  }

  /** Does nothing if the value is there already. Throws a TfoctlError, with nothing changed, if it cannot be set. */
  set(name: string, value: string, reason: string, level: LogLevel = "info"): void {
    const found = this.store.read(name);
    if (found === value) return;
    const earlier = this.changes.get(name);
    try {
      if (found === undefined) throw new Error("this kernel has no such setting");
      // A value that is not ours is the operator's latest word, and so the one to go back to.
      this.changes.set(name, { found: earlier?.written === found ? earlier.found : found, written: value });
      this.writeJournal();
      this.store.write(name, value);
    } catch (cause) {
      if (earlier) this.changes.set(name, earlier);
      else this.changes.delete(name);
      const remedy = "Grant CAP_NET_ADMIN, and keep /proc/sys/net and the control socket's folder writable.";
      throw new TfoctlError("TFOCTL_SYSCTL", `Cannot set ${name} to ${value}: ${reasonOf(cause)}.`, remedy, { cause });
    }
    this.log[level]({ sysctl: name, from: found, to: value, reason }, "changed a sysctl");
  }

  /** Puts back what `set` found, unless someone else has set another value since. Never throws. */
  restore(name: string, level: LogLevel = "info"): void {
    const change = this.changes.get(name);
    if (!change) return;
    try {
      if (this.store.read(name) === change.written) {
        this.store.write(name, change.found);
        this.log[level]({ sysctl: name, from: change.written, to: change.found }, "put a sysctl back");
      }
      this.changes.delete(name);
      this.writeJournal();
    } catch (error) {
      this.log.error({ sysctl: name, to: change.found, error: reasonOf(error) }, "could not put a sysctl back");
    }
  }

  /** Takes on the changes in another agent's journal, and writes to that one from now on. */
  inherit(journal: string): void {
    const own = this.journal;
    this.journal = journal;
    for (const [name, change] of Object.entries(this.readJournal()))
      this.changes.set(name, { ...change, written: this.changes.get(name)?.written ?? change.written });
    this.writeJournal();
    if (own !== undefined) rmSync(own, { force: true });
  }

  /** Leaves the changes, and the journal, to another agent. */
  bequeath(): void {
    this.changes.clear();
    this.journal = undefined;
  }

  restoreAll(): void {
    for (const name of [...this.changes.keys()]) this.restore(name);
  }

  private readJournal(): Journal["changes"] {
    if (this.journal === undefined) return {};
    try {
      const { host, changes }: Journal = JSON.parse(readFileSync(this.journal, "utf8"));
      if (host === this.store.identity()) return Object.fromEntries(Object.entries(changes).filter(isNetworkChange));
      rmSync(this.journal);
    } catch (error) {
      if (codeOf(error) !== "ENOENT") {
        this.log.warn({ file: this.journal, error: reasonOf(error) }, "could not read the journal of changed sysctls");
      }
    }
    return {};
  }

  private writeJournal(): void {
    if (this.journal === undefined) return;
    if (this.changes.size === 0) {
      rmSync(this.journal, { force: true });
      return;
    }
    const journal: Journal = { host: this.store.identity(), changes: Object.fromEntries(this.changes) };
    const draft = `${this.journal}.new`;
    rmSync(draft, { force: true });
    writeFileSync(draft, JSON.stringify(journal), { mode: 0o600, flag: "wx" });
    renameSync(draft, this.journal);
  }
}

/** Puts back what an agent that is gone had changed. */
export function undoJournal(journal: string, log: Log): void {
  new Sysctls(journal, log).restoreAll();
}

/** The journal's folder may be one that others can write to, so it is trusted with nothing but TCP's own numbers. */
function isNetworkChange([name, change]: [string, Change]): boolean {
  return /^net\.(ipv4\.tcp|netfilter\.nf_conntrack_tcp)_\w+$/.test(name) && /^\d+$/.test(change.found);
}
