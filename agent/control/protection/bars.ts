import { MAX_BARRED_PREFIXES } from "../../abi/protection.js";
import type { Steps } from "../../base/steps.js";
import { SystemError } from "../../linux/libc.js";
import { prefixesOf } from "../../routing/ranges.js";
import type { Prefix } from "../../wire/address.js";
import type { Exemptions } from "../../xdp/exemptions.js";
import type { HostRules } from "./host-rules.js";
import type { Judged } from "./servers.js";

/** Keeps XDP's table of the clients to whom the firewall lets no SYN-ACK out. */
export class Bars {
  /** The table may go out of date with no announcement. */
  volatile = false;

  constructor(
    private readonly rules: HostRules,
    private readonly exemptions: Exemptions,
  ) {}

  *follow(all: readonly Judged[]): Steps<void> {
    try {
      yield* this.exemptions.bar(yield* this.find(all.filter(({ firewall }) => firewall.dropsSynAcks)));
    } catch (error) {
      this.volatile = true;
      // The rules have changed while they were read.
      if (!(error instanceof SystemError)) throw error;
    }
  }

  private *find(all: readonly Judged[]): Steps<Map<number, Prefix[]>> {
    const writtenLists = all.flatMap(({ firewall }) => firewall.writtenLists);
    const families = all.length > 0 ? this.rules.barredClients(writtenLists) : [];
    const barred = new Map<number, Prefix[]>();
    for (const { listener, covered } of all) {
      const senders = { port: listener.port, locals: covered, owners: this.rules.ownersOn(listener.port) };
      const prefixes: Prefix[] = [];
      const room = Math.floor(MAX_BARRED_PREFIXES / all.length);
      for (const family of families) {
        yield* (yield* family.of(senders)).visit((range) => {
          if (prefixes.length < room) prefixes.push(...prefixesOf(range));
        });
      }
      barred.set(listener.slot, prefixes.slice(0, room));
    }
    this.volatile = families.some(({ volatile }) => volatile);
    return barred;
  }
}
