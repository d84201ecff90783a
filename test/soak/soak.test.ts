import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { geometryFor } from "../../agent/drivers/geometry.js";
import type { Agent, Metrics } from "../../cli/lab/agent.js";
import { createNetwork } from "../../cli/lab/network.js";
import { type ClientReport, runClients } from "./clients.js";
import type { Failure } from "./conversation.js";
import { type Disturbances, disturb } from "./disturbances.js";
import { countReceiveFrames, type Holdings, holdings, memory, WITH_HEAP_PROBE } from "./resources.js";
import { PORT, setUp, WORKERS } from "./setup.js";

const MOST_SECONDS = 420;
/** A forged handshake is given up after 63 s, and TIME-WAIT lasts 60. */
const MOST_REST_MS = 100_000;
/** What a worker keeps by design: a few spare objects, and the pages of its code, rings and replay memory. */
const KEPT_MIB_PER_WORKER = { heap: 2.5, resident: 24 };

function loadSeconds(): number {
  const seconds = Number(process.env.SOAK_SECONDS);
  if (seconds >= 1 && seconds <= MOST_SECONDS) return seconds;
  throw new Error(`SOAK_SECONDS is "${process.env.SOAK_SECONDS}". Give a number from 1 to ${MOST_SECONDS}.`);
}

const nameOf = ({ kind, listener, family }: ClientReport) => `${kind} ${listener} IPv${family}`;

/**
 * A restart may cut the connections that the old upstream had. Those that come while it is away must wait for it.
 * A client in another process can hear of its cut before the upstream has closed its other sockets.
 */
function unexcusedOf({ listener, failures }: ClientReport, { upstreamRestarts }: Disturbances): Failure[] {
  const isExcused = ({ kind, from, to }: Failure) =>
    kind === "cut" && upstreamRestarts.some(({ stoppingAt, stoppedAt }) => from <= stoppedAt && stoppingAt <= to);
  return failures.filter((failure) => listener !== "engine" || !isExcused(failure));
}

/** The agent's own evidence of each disturbance. */
function sightings(metrics: Metrics, done: Disturbances): Record<string, number> {
  const count = (name: string, labels?) => metrics.sum(`tfoctl_${name}_total`, labels);
  const seen = {
    "key rotations": count("key_rotations"),
    "cookies of another key": count("fast_open", { result: "accepted_other_key" }),
    "forged ACKs": count("xdp_events", { event: "reset_sent" }) + count("drops", { reason: "reset_limit" }),
    "forged RSTs": count("drops", { reason: "stray_reset" }),
    "upstream refusals": done.upstreamRestarts.filter(({ noticed }) => noticed).length,
    "TCPCT cookies verified": count("xdp_events", { event: "tcpct_cookie_verified" }),
  };
  for (const mode of ["engine", "kernel"]) {
    const listener = `:${PORT[mode]}`;
    seen[`${mode} SYN cookies verified`] = count("xdp_events", { listener, event: "syn_cookie_verified" });
    seen[`${mode} valid cookies turned back`] = count("fast_open", { listener, result: "over_source_limit" });
  }
  return seen;
}

function printLoad(clients: ClientReport[], done: Disturbances, seen: Record<string, number>): void {
  const row = (client: ClientReport) => {
    const { completed, ofItsKind, bytes, failures } = client;
    const failed = unexcusedOf(client, done).length;
    const MB = Math.round(bytes / 1e6);
    return { completed, "of its kind": ofItsKind, MB, "cut by a restart": failures.length - failed, failed };
  };
  console.table(Object.fromEntries(clients.map((client) => [nameOf(client), row(client)])));
  const counts = {
    "forged frames": Object.values(done.floods).reduce((sum, sent) => sum + sent),
    reloads: done.reloads,
    "upstream restarts": done.upstreamRestarts.length,
    "link flaps": done.linkFlaps.length,
    ...seen,
  };
  console.log(Object.entries(counts).reduce((text, [name, count]) => `${text}${name}: ${count}\n`, ""));
}

function printLevels(levels: Record<string, { held: Holdings; memory: Record<string, number> }>): void {
  const rows = {};
  for (const [when, { held, memory }] of Object.entries(levels)) {
    const all = { "heap MiB": memory.heap, "code MiB": memory.code, "resident MiB": memory.resident, ...held };
    for (const [name, count] of Object.entries(all)) rows[name] = { ...rows[name], [when]: count };
  }
  console.table(rows);
}

test("under every disturbance no byte is corrupt, and at rest the agent holds what it did at the start", async () => {
  const seconds = loadSeconds();
  const network = await createNetwork({ queues: WORKERS });
  onTestFinished(() => network.lab.close());
  const soak = await setUp(network, WITH_HEAP_PROBE);
  const { agent } = soak;
  const start = { held: await holdings(agent), memory: await memory(agent) };

  const stop = new AbortController();
  const [clients, done] = await Promise.all([
    runClients(soak, stop.signal),
    disturb(soak, seconds).finally(() => stop.abort()),
  ]);
  const loaded = { held: await holdings(agent), memory: await memory(agent) };
  const metrics = await agent.metrics();
  const seen = sightings(metrics, done);
  printLoad(clients, done, seen);
  console.log(metrics.text.match(/^tfoctl_drops_total.* [1-9]\d*$/gm)?.join("\n"));
  for (const client of clients) {
    const unexcused = unexcusedOf(client, done);
    if (unexcused.length > 0) console.log(JSON.stringify({ restarts: done.upstreamRestarts, flaps: done.linkFlaps }));
    expect.soft(unexcused.slice(0, 5), `${unexcused.length} failures of ${nameOf(client)}`).toEqual([]);
    expect.soft(client.ofItsKind, nameOf(client)).toBeGreaterThan(client.completed / 2);
  }
  for (const [name, count] of Object.entries({ ...seen, ...done.floods })) expect.soft(count, name).toBeGreaterThan(0);
  expect.soft(metrics.sum("tfoctl_reloads_total", { result: "ok" }), "reloads").toBe(done.reloads);
  expect.soft(metrics.sum("tfoctl_engine_events_total", { event: "fault" }), "faults").toBe(0);

  const restEnds = performance.now() + MOST_REST_MS;
  const settle = async <Level>(measure: (of: Agent) => Promise<Level>, isBack: (level: Level) => boolean) => {
    for (;;) {
      const level = await sleep(3000, agent).then(measure);
      if (isBack(level) || performance.now() >= restEnds) return level;
    }
  };
  const excessOf = (now: Record<string, number>) =>
    Object.entries(KEPT_MIB_PER_WORKER).filter(([name, kept]) => now[name] >= start.memory[name] + WORKERS * kept);
  const rest = {
    held: await settle(holdings, (held) => isDeepStrictEqual(held, start.held)),
    // The kernel gets its pages back a moment after the collection that a measurement causes.
    memory: await memory(agent).then(() => settle(memory, (now) => excessOf(now).length === 0)),
  };
  start.held["receive frames"] = WORKERS * geometryFor("copy", 1500, WORKERS).receiveFrames;
  rest.held["receive frames"] = await countReceiveFrames(soak);
  printLevels({ start, "after the load": loaded, "at rest": rest });
  expect.soft(rest.held).toEqual(start.held);
  expect.soft(excessOf(rest.memory), "over the MiB that a worker may keep").toEqual([]);
  expect((await agent.stop()).code).toBe(0);
});
