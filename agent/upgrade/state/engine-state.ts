import type { Aged } from "../../base/age-list.js";
import { Connection, IN_SEND_QUEUE, ON_WRITABLE, WANTS_ROOM } from "../../tcp/connection/connection.js";
import type { TimeWait } from "../../tcp/connection/time-wait.js";
import type { Core } from "../../tcp/core.js";
import type { Engine } from "../../tcp/engine.js";
import { FastOpenPause } from "../../tcp/fast-open/pause.js";
import type { HeldPlace } from "../../tcp/fast-open/reset-holds.js";
import type { Listener } from "../../tcp/listener.js";
import { NEVER } from "../../tcp/support/clock.js";
import { type AcceptorFor, engineKinds } from "./engine-kinds.js";
import { type Graph, type Kinds, type Restored, restoreGraph, saveGraph } from "./graph.js";
import {
  restoreReplayMemory,
  restoreSecrets,
  type SavedSecrets,
  saveReplayMemory,
  saveSecrets,
} from "./keyed-state.js";

/** Whoever handles the engine's streams. Its objects and the connections refer to each other, so they go together. */
export interface Application<Root> {
  readonly kinds: Kinds;
  readonly acceptorFor: AcceptorFor;
  save(): Root;
  restore(root: Root, all: Restored<unknown>["all"]): void;
}

type Parts = { [Name in keyof Core as Core[Name] extends (...values: never[]) => unknown ? never : Name]: string };

/** What becomes of each part of an engine. One that is added to `Core` does not compile until it is named here. */
export const FATES: Readonly<Parts> = {
  flows: "saved",
  flowless: "saved",
  closing: "saved",
  timeWait: "saved",
  sendable: "saved",
  halfOpen: "saved",
  secrets: "saved",
  replayMemory: "saved",
  resetHolds: "saved",
  partialAnswers: "saved",
  listeners: "configured afresh; their gauges and pauses are saved",
  wheel: "rebuilt from the connections",
  budget: "rebuilt from the connections",
  eventful: "rebuilt from the connections",
  starved: "rebuilt, as each writer that waits is told to try again",
  gapSweeper: "started again",
  spareSweeper: "starts by itself",
  connectionLimit: "started again",
  counters: "carried over by name, with all other counts",
  replies: "sent before the save",
  arbiter: "a cache",
  places: "no state",
  sendShares: "no state",
  receiveShares: "no state",
  scoreboards: "spare objects",
  header: "scratch",
  awake: "of one turn",
  clock: "the same in every process",
  host: "the new process's",
  limits: "the new process's",
  mtu: "the new process's",
  observer: "a trace ends with its agent",
};

interface SavedEngine<Root> {
  /** TIME-WAIT apart. Each list is in its order. */
  readonly flows: readonly Connection[];
  readonly timeWait: readonly TimeWait[];
  readonly flowless: readonly Connection[];
  readonly closing: readonly Connection[];
  readonly sendable: readonly Connection[];
  readonly halfOpen: number;
  readonly secrets: SavedSecrets;
  readonly replayMemory: Int32Array;
  readonly resetHolds: readonly (HeldPlace & { until: number })[];
  readonly partialAnswers: Core["partialAnswers"]["answers"];
  readonly pauses: readonly { listener: Listener; until: number }[];
  readonly application: Root;
}

export function inOrder<Item extends Aged<Item>>(oldest: Item | undefined): Item[] {
  const items: Item[] = [];
  for (let item = oldest; item !== undefined; item = item.newer) items.push(item);
  return items;
}

function kindsOf<Root>(engine: Engine, application: Application<Root>): Kinds {
  return { ...engineKinds(engine, application.acceptorFor), ...application.kinds };
}

/** Changes nothing. The workers share their replay memory, so only one of them needs to save its entries. */
export function saveEngine<Root>(engine: Engine, application: Application<Root>, withReplayEntries: boolean): Graph {
  const core = engine["core"];
  const flows: Connection[] = [];
  core.flows.forEach((entry) => {
    if (entry instanceof Connection) flows.push(entry);
  });
  const saved: SavedEngine<Root> = {
    flows,
    timeWait: inOrder(core.timeWait["records"].oldest),
    flowless: [...core.flowless],
    closing: inOrder(core.closing.oldest),
    sendable: core.sendable.toArray(),
    halfOpen: core.halfOpen,
    secrets: saveSecrets(core.secrets),
    replayMemory: saveReplayMemory(
      core.replayMemory,
      withReplayEntries ? core.clock.seconds : Number.POSITIVE_INFINITY,
    ),
    resetHolds: [...core.resetHolds["holds"]].map(([{ deadline }, held]) => ({ ...held, until: deadline })),
    partialAnswers: core.partialAnswers["answers"],
    pauses: core.listeners.flatMap((listener) => {
      const until = listener?.pause?.["alarm"].deadline ?? NEVER;
      return listener === undefined || until === NEVER ? [] : { listener, until };
    }),
    application: application.save(),
  };
  return saveGraph(saved, kindsOf(engine, application));
}

/** For an engine that has its listeners and has seen no frame. It sends nothing and calls no handler. */
export function restoreEngine<Root>(engine: Engine, application: Application<Root>, graph: Graph): void {
  const core = engine["core"];
  const { root: saved, all } = restoreGraph<SavedEngine<Root>>(graph, kindsOf(engine, application));
  restoreSecrets(core.secrets, saved.secrets);
  restoreReplayMemory(core.replayMemory, saved.replayMemory);
  core.halfOpen = saved.halfOpen;
  // Each counts as proven, since the ACK that proved it may have passed the old program already.
  for (const entry of [...saved.flows, ...saved.timeWait]) core.publish(entry);
  for (const record of saved.timeWait) core.timeWait["records"].add(record);
  core.timeWait["setAlarm"]();
  for (const connection of saved.flowless) core.flowless.add(connection);
  for (const connection of saved.closing) core.closing.add(connection);
  for (const connection of all(Connection)) resume(connection);
  for (const connection of saved.sendable) connection.schedule();
  for (const { until, ...held } of saved.resetHolds) core.resetHolds.hold(held, until);
  for (const [key, answer] of saved.partialAnswers) core.partialAnswers["answers"].set(key, answer);
  for (const { listener, until } of saved.pauses) {
    listener.pause ??= new FastOpenPause(core, listener);
    listener.pause.pauseUntil(until);
  }
  for (const listener of core.listeners) if (listener !== undefined) core.connectionLimit.watch(listener);
  if (core.budget.tight) core.gapSweeper.start();
  application.restore(saved.application, all);
}

function resume(connection: Connection): void {
  const { core, deadlines, sender, receiver } = connection;
  const { deadline } = deadlines;
  deadlines.deadline = NEVER;
  core.wheel.set(deadlines, deadline);
  core.budget.sending.usedChunks += sender.queue?.chunks ?? 0;
  core.budget.receiving.usedChunks += receiver.queue?.chunks ?? 0;
  connection.flags &= ~IN_SEND_QUEUE;
  const events = connection.events | (connection.has(WANTS_ROOM) ? ON_WRITABLE : 0);
  connection.events = 0;
  if (events !== 0) connection.notify(events);
}
