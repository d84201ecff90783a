import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { Ledger } from "../../agent/abi/ledger.js";
import { packageRoot } from "../../agent/base/package.js";
import { codeOf } from "../../agent/control/os-error.js";
import type { Agent } from "../../cli/lab/agent.js";
import { startFlood } from "../../cli/lab/flood.js";
import { PORT, type Soak, WORKERS } from "./setup.js";

export const WITH_HEAP_PROBE = {
  NODE_OPTIONS: `--expose-gc --import=${pathToFileURL(join(packageRoot, "build/test/soak/heap-probe.js"))}`,
};

/** BPF_MAP_TYPE_HASH, LRU_HASH and LPM_TRIE: those whose entries come and go. */
const KEYED_MAP_TYPES = [1, 9, 11];
/** For each worker, a packet socket and a raw one for each of the server's two addresses. */
const DETOUR_SOCKETS = 3 * WORKERS;

export type Holdings = Record<string, number>;

const bpftool = (...args: string[]) =>
  JSON.parse(execFileSync("bpftool", ["--json", ...args], { encoding: "utf8", maxBuffer: 1 << 28 }));

/** What /proc says of each descriptor. One may close while the others are read. */
function descriptorsOf(agent: Agent): string[] {
  const folder = `/proc/${agent.process.pid}`;
  return readdirSync(join(folder, "fd")).flatMap((fd) => {
    try {
      return `${readFileSync(join(folder, "fdinfo", fd), "utf8")}file: ${readlinkSync(join(folder, "fd", fd))}`;
    } catch (error) {
      if (codeOf(error) === "ENOENT") return [];
      throw error;
    }
  });
}

/** Leaves out the sockets that a worker opens when it first sends by way of the kernel, and keeps. */
function descriptorsByKind(agent: Agent, descriptors: string[]): Holdings {
  const tables = ["packet", "raw", "raw6"].map((name) =>
    readFileSync(`/proc/${agent.process.pid}/net/${name}`, "utf8"),
  );
  const words = tables.join(" ").split(/\s+/);
  const files = descriptors.map((descriptor) => descriptor.replace(/^.*file: (anon_inode:)?/s, ""));
  const kept = files.filter((file) => words.some((word) => file === `socket:[${word}]`)).slice(0, DETOUR_SOCKETS);
  const counts: Holdings = {};
  for (const file of files.filter((each) => !kept.includes(each))) {
    const name = `${file.replace(/:\[\d+\]|[[\]]/g, "")} descriptors`;
    counts[name] = (counts[name] ?? 0) + 1;
  }
  return counts;
}

/** By the kernel's account. Of the arrays, only the ledger has something to give back: its buckets. */
function mapEntries(descriptors: string[]): Holdings {
  const entries: Holdings = {};
  for (const descriptor of descriptors) {
    const field = (name: string) => Number(new RegExp(`^${name}:\\s+(\\d+)`, "m").exec(descriptor)?.[1]);
    const ask = (verb: string) => bpftool("map", verb, "id", String(field("map_id")));
    const name = KEYED_MAP_TYPES.includes(field("map_type")) && ask("show").name;
    // That one mirrors the kernel's table, whatever the agent holds.
    if (name && name !== "neighbours") entries[`${name} map`] = ask("dump").length;
    if (field("value_size") !== Ledger.size) continue;
    const buckets = ask("dump")[0].value.slice(Ledger.at.sourcePending, Ledger.at.traceEvery);
    entries["ledger map"] = buckets.filter((byte) => Number(byte) !== 0).length;
  }
  return entries;
}

async function sample(agent: Agent): Promise<Holdings> {
  // Before the request below, whose connection is a descriptor too.
  const descriptors = descriptorsOf(agent);
  const metrics = await agent.metrics();
  const gauge = (name: string, labels?) => metrics.sum(`tfoctl_${name}`, labels);
  const flooded = { listener: `:${PORT.engine}` };
  return {
    ...descriptorsByKind(agent, descriptors),
    flows: gauge("engine_flows"),
    connections: gauge("connections"),
    handshakes: gauge("pending_fast_opens", flooded) + gauge("half_open_connections", flooded),
    "buffer bytes": gauge("buffer_bytes"),
    "transmit frames": gauge("frames_in_flight"),
    ...mapEntries(descriptors),
  };
}

/** The counts that must return exactly. Each is the lower of two, since a key rotation holds more for a moment. */
export async function holdings(agent: Agent): Promise<Holdings> {
  const [first, second] = [await sample(agent), await sleep(500, agent).then(sample)];
  return Object.fromEntries(
    Object.keys(first).flatMap((name) => (name in second ? [[name, Math.min(first[name], second[name])]] : [])),
  );
}

/** In MiB, after a garbage collection in each thread. The heap is without its compiled code. */
export async function memory(agent: Agent): Promise<{ heap: number; code: number; resident: number }> {
  const { process: running } = agent;
  const heaps = () => [...running.stdout.matchAll(/^heap (\d+) (\d+)\n/gm)];
  running.stdout = "";
  running.signal("SIGURG");
  await running.until("each thread reported its heap", () => heaps().length === WORKERS);
  const mebibytes = (bytes: number) => Math.round((10 * bytes) / 2 ** 20) / 10;
  const total = (field: number) => mebibytes(heaps().reduce((sum, line) => sum + Number(line[field]), 0));
  return {
    heap: total(1),
    code: total(2),
    resident: mebibytes(await agent.metric("process_resident_memory_bytes")),
  };
}

/** Counts the free receive frames by filling them while the agent is stopped. That leaves half-open flows behind. */
export async function countReceiveFrames(soak: Soak): Promise<number> {
  const { agent } = soak;
  const taken = async (): Promise<number> => {
    const metrics = await agent.metrics();
    const offered = metrics.sum("tfoctl_syns_total", { listener: `:${PORT.calm}`, answered_by: "engine" });
    return offered - metrics.sum("tfoctl_ring_overruns_total");
  };
  const before = await taken();
  agent.process.signal("SIGSTOP");
  // The sender's core may choose the queue.
  for (let cpu = 0; cpu < WORKERS; cpu++) {
    const order = { kind: "syn", port: PORT.calm, rate: 50_000, count: 10_000, seconds: 10, cpu } as const;
    await (await startFlood(soak, order)).finished;
  }
  agent.process.signal("SIGCONT");
  return (await taken()) - before;
}
