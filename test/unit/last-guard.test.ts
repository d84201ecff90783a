import { expect, test } from "vitest";
import { Guard } from "../../agent/control/protection/guard.js";
import { mappedAddress } from "../kit/index.js";

const local = mappedAddress("198.18.0.1");
const KINDS = {
  s: { result: "connected" },
  t: { result: "connected", trial: true },
  f: {},
  g: { proof: "good" },
  w: { proof: "weak" },
  b: { admission: "blocked" },
  d: { admission: "in_doubt" },
};

/**
 * Each word is a handshake, `gapMs` after the last: a success, a trial's, a sure failure, one with a good or a weak proof,
 * or one that the firewall blocks or may block. A digit names its source, which is else a new one.
 * Returns for how many seconds the address is ceded, a second after the last.
 */
function cededSeconds(words: string, gapMs: number, family = 4): number {
  const guard = new Guard();
  let time = 0;
  for (const [index, [kind, digit]] of words.split(" ").entries()) {
    time = index * gapMs;
    const flow = {
      local,
      remote: mappedAddress(`${family === 4 ? "198.19.0." : "2001:db8:f::"}${digit ?? 10 + index}`),
    };
    const { admission = "admitted", ...rest } = KINDS[kind];
    const outcome = { flow, trial: false, proof: "sure", result: "failed", time, ...rest };
    guard.hear(outcome);
    if (outcome.result === "failed") guard.weigh(outcome, admission);
    guard.review(time + Math.min(gapMs, 1000));
  }
  guard.review(time + 1000);
  expect(guard.undecided).toBe(false);
  const [record] = guard.ceded(time + 1000);
  return record ? 10 * Math.round((record.cededUntil - time) / 10_000) : 0;
}

const times = (count: number, word: string) => Array(count).fill(word).join(" ");

test.each([
  ["one failure, briefly", "f", 10, 10],
  ["not if a success follows it soon", "f s", 500, 0],
  ["a failure right after a success", "s f", 10, 10],
  ["one client's retransmissions, briefly", times(9, "f1"), 200, 10],
  ["and only once", "f1 f1", 20_000, 0],
  ["a second source, for longer", "f f", 300_000, 60],
  ["and then for twice as long", "f f f", 300_000, 120],
  ["a second try that connects", "f1 t1", 20_000, 60],
  ["not after another's success", "f1 s t1", 100, 0],
  ["not for one failure after a false alarm", "f s f", 20_000, 0],
  ["until an hour has passed", "f s f", 4_000_000, 10],
  ["but for three", "f s f f f", 20_000, 60],
  ["not for two that are less than sure", "g g", 10, 0],
  ["three of those", "g g g", 20_000, 60],
  ["not minutes apart", "g g g", 40_000, 0],
  ["nor with a success between", "g g s g g", 10, 0],
  ["not for 23 that may be guesses", times(23, "w"), 10, 0],
  ["24 of those", times(24, "w"), 10, 60],
  ["not far apart", times(100, "w"), 200, 0],
  ["not for blocked clients", times(30, "b"), 10, 0],
  ["nor when a ban has been lifted", "b1 t1", 20_000, 0],
  ["three that may be blocked, together", "d d d", 10, 60],
  ["not for two of those", "d d", 3000, 0],
  ["for three that are far apart, briefly", "d d d", 300_000, 10],
  ["for three neighbours in IPv6", "g g g", 10, 60, 6],
  ["not if those may be one host that is blocked", "d d d", 10, 0, 6],
])("the last guard steps aside: %s", (_name, words, gapMs, seconds, family = 4) =>
  expect(cededSeconds(words, gapMs, family)).toBe(seconds),
);

test.each([
  ["a guess", { proof: "weak" }, "admitted"],
  ["its server's reset", { proof: "sure" }, "in_doubt"],
])(
  "a failure that may have been %s counts once, as a sure one, when its client has answered",
  (_name, first, admission) => {
    const guard = new Guard();
    for (const time of [0, 10]) {
      const outcome = { flow: { local, remote: mappedAddress(`2001:db8:f:${time}::1`) }, result: "failed", time };
      guard.weigh({ ...outcome, ...first }, admission);
      guard.weigh({ ...outcome, proof: "sure" }, "admitted");
    }
    expect(guard.ceded(10)).toEqual([]);
    guard.review(600);
    expect(guard.ceded(600)).toMatchObject([{ condemned: false }]);
  },
);
