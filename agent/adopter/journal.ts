import { readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { readSysctl } from "../linux/sysctl.js";

export interface Adopted {
  readonly port: number;
  /** As we set it. Any other length is the server's own doing. */
  readonly queue: number;
  /** A process that held it, where the next search begins. */
  readonly pid: number;
}

const boot = (): string | undefined => readSysctl("kernel.random.boot_id");

/** The sockets that have our queue, by their cookies. It is kept in a file, so that a killed adopter's work can be undone. */
export class Journal {
  readonly sockets = new Map<string, Adopted>();

  constructor(private readonly file: string) {
    try {
      const found = JSON.parse(readFileSync(file, "utf8"));
      // Cookies start afresh at each boot.
      for (const [cookie, adopted] of found.boot === boot() ? found.sockets : []) {
        if ([adopted.port, adopted.queue, adopted.pid].every(Number.isInteger)) this.sockets.set(cookie, adopted);
      }
    } catch {
      // There is none after a clean exit.
    }
  }

  save(): void {
    const draft = `${this.file}.new`;
    rmSync(this.sockets.size === 0 ? this.file : draft, { force: true });
    if (this.sockets.size === 0) return;
    writeFileSync(draft, JSON.stringify({ boot: boot(), sockets: [...this.sockets] }), { mode: 0o600, flag: "wx" });
    renameSync(draft, this.file);
  }
}
