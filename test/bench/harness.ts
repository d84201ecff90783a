import { readFileSync } from "node:fs";
import { createNetwork, type Network, type NetworkOptions } from "../../cli/lab/network.js";
import { median } from "../../cli/lab/statistics.js";

export const CLIENT_CPU = 0;
export const SERVER_CPU = 1;

export interface Effort {
  readonly quick: boolean;
  readonly rounds: number;
  /** Of each timed run; whole, since wrk takes no less. */
  readonly seconds: number;
  /** Run only the contenders whose names contain this. */
  readonly only: string;
}

export interface Series {
  readonly name: string;
  readonly samples: number[];
  /** What else the last run showed. */
  readonly note?: string;
}

export interface Goal {
  readonly what: string;
  readonly value: number;
  readonly bound?: { readonly atLeast: number } | { readonly atMost: number };
}

export interface Table {
  readonly title: string;
  readonly series: Series[];
  readonly goals: Goal[];
}

export interface Row {
  readonly name: string;
  /** How the link and the contenders are set up. */
  readonly setup: string;
  run(effort: Effort): Promise<Table[]>;
}

export interface Stoppable {
  stop(): Promise<unknown>;
}

/** Starts one server on `port`. */
export type Contender = (network: Network, port: number) => Promise<Stoppable>;

export interface Sample {
  readonly value: number;
  readonly note?: string;
}

export async function withNetwork<Result>(
  options: NetworkOptions,
  use: (network: Network) => Promise<Result>,
): Promise<Result> {
  const network = await createNetwork(options);
  const { client, server } = network;
  for (const [host, peer] of [
    [client, server],
    [server, client],
  ]) {
    // The machine's default may be another algorithm; CUBIC is Linux's own default, and the engine's.
    const gateway = /via \S+/.exec(host.ip(`route get ${peer.address()}`))?.[0] ?? "";
    host.ip(`route add ${peer.address()} ${gateway} dev ${host.port.name} congctl cubic`);
    host.setSysctls({ "net.ipv4.ip_local_port_range": "10000 65535", "net.ipv4.tcp_tw_reuse": 1 });
  }
  return use(network).finally(() => network.lab.close());
}

/** A new port for each run, so that none meets the TIME-WAIT sockets of another. */
let nextPort = 1000;

/**
 * Each round measures every contender in turn, so that a drift in the machine's speed touches all alike. `measure` may
 * give several figures; the result has the contenders' series for each.
 */
export async function takeTurns(
  effort: Effort,
  contenders: readonly string[],
  measure: (name: string) => Promise<Sample[]>,
): Promise<Series[][]> {
  const names = contenders.filter((name) => name.includes(effort.only));
  if (names.length === 0) throw new Error(`--only matches none of: ${contenders.join("; ")}.`);
  const runs = new Map(names.map((name) => [name, [] as Sample[][]]));
  for (let round = 0; round < effort.rounds; round++) {
    for (const name of round % 2 === 0 ? names : names.toReversed()) {
      const samples = await measure(name).catch((cause) => {
        throw new Error(`${name}: ${cause.message}`, { cause });
      });
      runs.get(name)?.push(samples);
    }
  }
  const [[figures]] = runs.values();
  return figures.map((_, figure) =>
    [...runs].map(([name, samples]) => ({
      name,
      samples: samples.map((run) => run[figure].value),
      note: samples.at(-1)?.[figure].note,
    })),
  );
}

/** As `takeTurns`, on one link: each contender is started for its turn, and stopped after it. */
export function interleave(
  network: Network,
  effort: Effort,
  contenders: Record<string, Contender>,
  measure: (port: number, name: string) => Promise<Sample[]>,
): Promise<Series[][]> {
  return takeTurns(effort, Object.keys(contenders), async (name) => {
    const port = nextPort++;
    const server = await contenders[name](network, port);
    return measure(port, name).finally(() => server.stop());
  });
}

export function medianOf(series: readonly Series[], name: string): number {
  return median(series.find((each) => each.name === name)?.samples ?? []);
}

/** The median of the rounds' own ratios: the machine's speed changes between rounds more than within one. */
export function ratio(series: readonly Series[], ours: string, peer: string, bound?: Goal["bound"]): Goal {
  const [above, below] = [ours, peer].map((name) => series.find((each) => each.name === name)?.samples ?? []);
  return { what: `${ours} / ${peer}`, value: median(above.map((sample, round) => sample / below[round])), bound };
}

/** A wrong answer fails the row, so that a fast wrong path cannot score. */
export function demand(condition: unknown, complaint: string): asserts condition {
  if (!condition) throw new Error(complaint);
}

function coreTicks(cpu: number): { idle: number; all: number } {
  const line = readFileSync("/proc/stat", "utf8").split("\n")[cpu + 1];
  const ticks = line.split(" ").slice(1, 9).map(Number);
  return { idle: ticks[3] + ticks[4], all: ticks.reduce((sum, each) => sum + each) };
}

const TICK_MICROSECONDS = 10_000;

/** The function that it returns says how busy both cores have been since, which shows the side that sets the limit. */
export function watchCores(): () => { note: string; busyMicroseconds: number } {
  const cores = [SERVER_CPU, CLIENT_CPU].map((cpu) => ({ cpu, before: coreTicks(cpu) }));
  return () => {
    const [server, client] = cores.map(({ cpu, before }) => {
      const after = coreTicks(cpu);
      const all = after.all - before.all;
      const busy = all - (after.idle - before.idle);
      return { busy, percent: Math.round((100 * busy) / all) };
    });
    return {
      note: `server core ${server.percent}% busy, client core ${client.percent}%`,
      busyMicroseconds: (server.busy + client.busy) * TICK_MICROSECONDS,
    };
  };
}
