import type { Effect, Journey } from "./journey.js";
import { Doubt } from "./packet.js";

// Compares the journeys of two packets of one client. What the agent cannot know, it takes to be the same for both.

export const effectsNamed = ({ effects }: Journey, ...names: string[]): Effect[] =>
  effects.filter(({ name }) => names.includes(name));

export const dropsOf = (journey: Journey): Effect[] => effectsNamed(journey, "drop");

/** A test of whether the other packet may be spared an effect: it never meets it, or on more conditions. */
export function missedBy(other: Journey): (effect: Effect) => boolean {
  const doubts = new Map(other.effects.map(({ id, doubt }) => [id, doubt]));
  return ({ id, doubt }) => (doubts.get(id) ?? Infinity) > doubt;
}

/** By id, the drops that a packet avoids if it leaves by one of these exits, each with that exit. */
export function dropsBehind({ effects }: Journey, isExit: (exit: Effect) => boolean): Map<string, Effect> {
  const behind = new Map<string, Effect>();
  let widest: Effect | undefined;
  for (const [at, effect] of effects.entries()) {
    const until = widest?.skipsTo ?? 0;
    if (widest && effect.name === "drop" && at < until) behind.set(effect.id, widest);
    if ((effect.skipsTo ?? 0) > until && isExit(effect)) widest = effect;
  }
  return behind;
}

/** The drops that may take the one packet of a client whose other packet gets past them. */
export function dropsOnly(one: Journey, other: Journey): Effect[] {
  if (!other.passes) return [];
  const [missed, avoided] = [missedBy(other), dropsBehind(other, missedBy(one))];
  const drops = dropsOf(one);
  const found = drops.filter((drop) => missed(drop) || avoided.has(drop.id));
  return found.length > 0 || one.passes ? found : drops.slice(-1);
}

/** Whether a condition with such a doubt decides a drop: its own, or that of a rule that lets packets past it. */
export function dropsWhen(journey: Journey, isSuch: (doubt: number) => boolean): boolean {
  const hasIt = ({ doubt }: Effect): boolean => isSuch(doubt);
  return dropsOf(journey).some(hasIt) || dropsBehind(journey, hasIt).size > 0;
}

const countsPackets = ({ doubt }: Effect): boolean => doubt >= Doubt.rate;
export const countsEverybody = ({ doubt }: Effect): boolean =>
  doubt === Doubt.sharedRate || doubt === Doubt.sharedCount;

/** The rules at which a count decides whether this packet, or a later one of its client, is dropped. */
export function metersOf(journey: Journey, isMetered: (effect: Effect) => boolean = countsPackets): Effect[] {
  const deciding = [...dropsOf(journey).filter(isMetered), ...dropsBehind(journey, isMetered).values()];
  const listing = dropsOf(journey).length > 0 ? effectsNamed(journey, "lists").filter(isMetered) : [];
  return [...deciding, ...listing, ...(deciding.length > 0 ? effectsNamed(journey, "tallies") : [])];
}
