import { randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ask } from "../../agent/control/socket/client.js";
import { FAMILIES } from "../../cli/lab/addresses.js";
import { startFlood } from "../../cli/lab/flood.js";
import { routeThrough } from "../../cli/lab/link.js";
import { waitFor } from "../../cli/lab/wait.js";
import { configuration, PORT, type Soak } from "./setup.js";

export const FLOOD_KINDS = ["syn", "ack", "rst", "valid-cookie"] as const;
const FLOOD_RATE = 10_000;
const FLOOD_SECONDS = 2;

export interface Restart {
  /** By the wall clock: when the old upstream began to close its sockets, and when it had closed them all. */
  readonly stoppingAt: number;
  readonly stoppedAt: number;
  /** The agent reported a refusal meanwhile. */
  readonly noticed: boolean;
}

export interface Disturbances {
  /** Frames sent, by "kind mode IPvN". */
  readonly floods: Record<string, number>;
  readonly upstreamRestarts: Restart[];
  /** By the wall clock: when each began. */
  readonly linkFlaps: number[];
  reloads: number;
}

/** The pauses vary, so that the disturbances meet each other in every order. */
const pause = (aboutMs: number) => sleep(randomInt(aboutMs / 2, aboutMs * 1.5));

async function restartUpstream({ upstream, agent }: Soak): Promise<Restart> {
  const stoppingAt = Date.now();
  upstream.stop();
  const stoppedAt = Date.now();
  await pause(300);
  const refusing = agent.metric("tfoctl_upstream_last_answer", { answer: "refused" });
  await sleep(50);
  await upstream.start();
  return { stoppingAt, stoppedAt, noticed: (await refusing) > 0 };
}

async function flapLink({ agent, server, neighbour }: Soak): Promise<void> {
  const serving = (value: number) => async () => (await agent.metric("tfoctl_serving")) === value;
  server.ip("link set eth0 down");
  await waitFor("the agent to see the link go down", serving(0));
  await pause(600);
  server.ip("link set eth0 up");
  routeThrough(server.port, neighbour);
  await waitFor("the agent to see the link come up", serving(1));
}

/** Runs every disturbance again and again for this long, and each at least once. Ends with the first configuration. */
export async function disturb(soak: Soak, seconds: number): Promise<Disturbances> {
  const done: Disturbances = { floods: {}, upstreamRestarts: [], linkFlaps: [], reloads: 0 };
  const end = performance.now() + seconds * 1000;
  const repeat = async (step: (round: number) => Promise<unknown>, fewestRounds = 1): Promise<void> => {
    for (let round = 0; round < fewestRounds || performance.now() < end; round++) await step(round);
  };
  const floods = FAMILIES.flatMap((family) => FLOOD_KINDS.map((kind) => ({ kind, family })));
  const flood = (mode: "engine" | "kernel") => async (round: number) => {
    const { kind, family } = floods[round % floods.length];
    const order = { kind, family, port: PORT[mode], rate: FLOOD_RATE, seconds: FLOOD_SECONDS };
    const { sent } = await (await startFlood(soak, order)).finished;
    const name = `${kind} ${mode} IPv${family}`;
    done.floods[name] = (done.floods[name] ?? 0) + sent;
  };
  const reloadThereAndBack = async (): Promise<void> => {
    for (const changed of [true, false]) {
      await pause(1000);
      soak.agent.writeConfiguration(configuration(changed));
      await ask(soak.agent.socket, { command: "reload" });
      done.reloads++;
    }
  };
  await Promise.all([
    repeat(flood("engine"), floods.length),
    repeat(flood("kernel"), floods.length),
    repeat(reloadThereAndBack),
    repeat(() => pause(6000).then(async () => done.upstreamRestarts.push(await restartUpstream(soak)))),
    repeat(() =>
      pause(10_000)
        .then(() => done.linkFlaps.push(Date.now()))
        .then(() => flapLink(soak)),
    ),
  ]);
  return done;
}
