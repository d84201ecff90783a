import { isDeepStrictEqual } from "node:util";
import type { Steps } from "../../../base/steps.js";
import type { BaseChain } from "../../../linux/nftables.js";
import { familyRange } from "../../../routing/ranges.js";
import { isIpv4, type Prefix } from "../../../wire/address.js";
import { AddressSet } from "./address-set.js";
import { Destinations } from "./destinations.js";
import type { Exits } from "./exits.js";
import { chainsFor, MOST_STEPS } from "./journey.js";
import { type Device, Doubt, type Owner, type Packet, TcpFlag, TrackingState } from "./packet.js";
import { type Action, type Outcome, RuleRunner } from "./rule.js";
import type { Rulebook } from "./rulebook.js";

/** After the last two, the agent does not know what becomes of a packet. */
const MAY_ACCEPT = ["accept", "queue", "edit"];
const LEAVE_CHAIN = ["accept", "drop", "return", "goto", "jump"];
const MATTER = new Set(["notrack", ...MAY_ACCEPT, ...LEAVE_CHAIN]);
const SYN_ACK = { outbound: true, flags: TcpFlag.syn | TcpFlag.ack, state: TrackingState.established };

/** Follows one SYN-ACK through the rules, for all clients at once. What is in doubt lets them pass. */
class Passage {
  untracks = false;
  /** Those of the packet that the result hangs on. */
  private readonly fields = new Set<keyof Packet>();
  private accepted = new AddressSet();
  private steps = 0;

  constructor(
    private readonly book: Rulebook,
    private readonly destinations: Destinations,
    private readonly packet: Packet,
  ) {}

  /** Whether the rules would do the same to another that leaves by this device. */
  holdsFor(other: Packet): boolean {
    return [...this.fields].every((field) => isDeepStrictEqual(this.packet[field], other[field]));
  }

  /** Gives those of the clients that may pass. */
  *sift(clients: AddressSet): Steps<AddressSet> {
    let passing = yield* new AddressSet().add(clients);
    for (const base of chainsFor(this.book.ruleset, this.packet)) {
      // It may leave by another of a bridge's or a bond's ports.
      if (base.nat || base.devices?.includes(this.packet.device.name) === false) continue;
      this.accepted = new AddressSet();
      const atPolicy = yield* this.walk(base, base.name, passing);
      passing = base.dropsByDefault ? this.accepted : yield* this.accepted.add(atPolicy);
    }
    return passing;
  }

  /** Uses `present` up, and gives those that may come back to the chain's caller. */
  private *walk(base: BaseChain, chain: string, present: AddressSet): Steps<AddressSet> {
    const returned = new AddressSet();
    const run = this.book.runner(base.table, this.packet);
    const runner = new RuleRunner(this.book.ruleset, base.table, this.packet);
    for (const rule of yield* this.book.ruleset.rules(base.table, chain)) {
      yield;
      if (++this.steps > MOST_STEPS) yield* this.accepted.add(present);
      if (this.steps > MOST_STEPS || present.isEmpty) break;
      if (!this.note(run(rule)).actions.some(({ name }) => MATTER.has(name))) continue;
      for (const { clients, rest } of yield* this.destinations.split(base.table, rule)) {
        const met = yield* present.sharedWith(clients);
        if (met.isEmpty) continue;
        for (const action of this.note(runner.run(rest)).actions)
          yield* this.meet(base, action, met, present, returned);
      }
    }
    return yield* returned.add(present);
  }

  private *meet(
    base: BaseChain,
    action: Action,
    met: AddressSet,
    present: AddressSet,
    returned: AddressSet,
  ): Steps<void> {
    const { name, doubt, chain } = action;
    this.untracks ||= name === "notrack";
    if (MAY_ACCEPT.includes(name)) yield* this.accepted.add(met);
    if (!LEAVE_CHAIN.includes(name)) return;
    if (doubt === Doubt.none) yield* present.remove(met);
    if (name === "return") yield* returned.add(met);
    if (chain === undefined) return;
    const back = yield* this.walk(base, chain, yield* new AddressSet().add(met));
    yield* (name === "goto" ? returned : present).add(back);
  }

  private note(outcome: Outcome): Outcome {
    for (const field of outcome.fields) this.fields.add(field);
    return outcome;
  }
}

/** Who may send a listener's SYN-ACKs. No owners stand for an unknown one. */
export interface Senders {
  readonly port: number;
  readonly locals: readonly Prefix[];
  readonly owners: readonly Owner[];
}

/**
 * Finds the clients of one family to whom the firewall surely drops the kernel's SYN-ACK. Linux alone makes no connection
 * for those, but XDP's answer would skip the rule, and let their requests in.
 */
export class BarredClients {
  private readonly destinations: Destinations;

  /** `arrivals` are the devices that SYNs come in by. A handshake itself may change `writtenLists`. */
  constructor(
    private readonly book: Rulebook,
    private readonly ipv6: boolean,
    private readonly exits: Exits,
    private readonly arrivals: readonly Device[],
    writtenLists: readonly string[],
  ) {
    this.destinations = new Destinations(book.ruleset, ipv6, writtenLists);
  }

  /** The result can change with no announcement. */
  get volatile(): boolean {
    return this.destinations.volatile;
  }

  *of({ port, locals, owners }: Senders): Steps<AddressSet> {
    const own = locals.filter(({ address }) => isIpv4(address) !== this.ipv6);
    const senders = own.flatMap((local) =>
      (owners.length > 0 ? owners : [undefined]).map((owner) => ({ local, owner })),
    );
    const devices = new Map([...this.arrivals, ...this.exits.devices].map((device) => [device.index, device]));
    const droppedOn = new Map<number, AddressSet>();
    for (const device of senders.length > 0 ? devices.values() : []) {
      const dropped = yield* this.droppedOfAll(senders.map((sender) => ({ ...SYN_ACK, ...sender, port, device })));
      if (!dropped.isEmpty) droppedOn.set(device.index, dropped);
    }
    if (droppedOn.size === 0) return new AddressSet();

    // A client is barred only if every route that it may have leads to a drop.
    let barred = yield* this.exits.clientsBy((device) => droppedOn.has(device));
    yield* barred.remove(yield* this.exits.clientsBy((device) => !droppedOn.has(device)));
    for (const [index, dropped] of droppedOn)
      yield* barred.remove(yield* (yield* this.exits.clientsBy((device) => device === index)).remove(dropped));
    const mayBeBound = senders.some(({ owner }) => !owner || owner.isBound);
    for (const { index } of mayBeBound ? this.arrivals : [])
      barred = yield* barred.sharedWith(droppedOn.get(index) ?? new AddressSet());
    return barred;
  }

  private *droppedOfAll(packets: Packet[]): Steps<AddressSet> {
    const dropped = new AddressSet(familyRange(this.ipv6));
    const done: Passage[] = [];
    for (const packet of packets) {
      yield;
      if (dropped.isEmpty) break;
      if (done.some((passage) => passage.holdsFor(packet))) continue;
      const passage = new Passage(this.book, this.destinations, packet);
      yield* dropped.remove(yield* passage.sift(dropped));
      done.push(passage);
      if (passage.untracks) packets.push({ ...packet, state: TrackingState.untracked });
    }
    return dropped;
  }
}
