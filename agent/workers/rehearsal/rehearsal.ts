import { setTimeout as sleep } from "node:timers/promises";
import { now } from "../../base/clock.js";
import { type Log, logTo } from "../../base/log.js";
import type { DriverOptions } from "../../drivers/ring-driver.js";
import { trimHeapAfterCollection } from "../../linux/heap.js";
import type { WorkerListener } from "../contract.js";
import { Stage } from "./stage.js";

/**
 * The connections of each act, on a stage of its own. The first ends before V8 compiles anything. It shows V8 an
 * engine's start and end, and that there is more than one engine, so the second's code also suits the real one.
 */
const ACTS = [150, 10_000];
/** For a slow or busy host. */
const LONGEST_MS = 4000;
/** After a turn in which real segments came. Those warm the engine too, and must not wait. */
const GIVE_WAY_MS = 10;

/** Few connections in most turns, so that the code which runs once a turn gets its share too. */
const waveOf = (turn: number): number => (turn % 256 === 8 ? 100 : turn % 4);

/** V8 forgets a shape that no object has, with all code that mentions it. An idle engine would go cold again. */
const kept = { specimens: [] as object[], isWarm: false };

/** What a rehearsal needs of the worker that it is for. */
export interface Principal {
  readonly options: DriverOptions;
  readonly log: Log;
  readonly closing: AbortSignal;
  segmentsReceived(): number;
}

/** Serves made-up connections, once for a thread, so that V8 has compiled its engine when real ones come. */
export async function rehearse(listener: WorkerListener, principal: Principal): Promise<void> {
  const { options, log, closing } = principal;
  if (kept.isWarm) return;
  const startedAt = now();
  const aside = logTo((_level, fields, problem) => log.debug({ ...fields, problem }, "a made-up connection failed"));
  const stages: Stage[] = [];
  const close = (): void => {
    for (const stage of stages) stage.close();
  };
  closing.addEventListener("abort", close);
  try {
    while (stages.length < ACTS.length) stages.push(await Stage.build(options, listener, aside));
    for (const [act, stage] of stages.entries()) {
      await play(stage, ACTS[act], startedAt + LONGEST_MS, principal);
      if (act === 0) kept.specimens = stage.specimens();
      stage.close();
    }
  } finally {
    close();
    closing.removeEventListener("abort", close);
  }
  kept.isWarm = !closing.aborted;
  trimHeapAfterCollection();
  const total = (count: "begun" | "answers"): number => stages.reduce((sum, { clients }) => sum + clients[count], 0);
  const counts = { connections: total("begun"), answers: total("answers") };
  log.debug({ worker: options.worker, ...counts, milliseconds: Math.round(now() - startedAt) }, "warmed up");
}

async function play(stage: Stage, connections: number, deadline: number, principal: Principal): Promise<void> {
  for (let turn = 0; stage.clients.begun < connections && now() < deadline && !principal.closing.aborted; turn++) {
    const before = principal.segmentsReceived();
    await stage.turn(waveOf(turn));
    if (principal.segmentsReceived() !== before) await sleep(GIVE_WAY_MS);
  }
}
