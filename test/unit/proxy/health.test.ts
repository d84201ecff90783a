import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterEach, beforeEach, describe, expect, type MockInstance, onTestFinished, test, vi } from "vitest";
import { now } from "../../../agent/base/clock.js";
import { UpstreamHealth } from "../../../agent/control/health.js";
import * as probing from "../../../agent/control/upstream-probe.js";
import { NAMED, pass, useFakeClock } from "./rig.js";

describe("the health check", () => {
  useFakeClock();
  // Not vi.mock: the unit tests share their modules, and another file may have loaded this one.
  let probe: MockInstance;
  beforeEach(() => {
    probe = vi.spyOn(probing, "probeUpstream").mockResolvedValue({ answer: "refused" });
  });
  afterEach(() => void probe.mockRestore());
  const LISTENERS = [{ name: ":80", service: { kind: "proxy", upstream: NAMED } }, { name: ":443" }];
  const REFUSES = ["The upstream app.test:80 of :80 refuses connections."];
  const heard = (answer, addresses = ["198.18.0.10"]) => ({ "app.test:80": { answer, at: now(), addresses } });

  test("tries an upstream only once its news is two seconds old", async () => {
    const health = new UpstreamHealth();
    const news = heard("accepted");
    await pass(1999);
    expect(await health.check(LISTENERS, news)).toEqual([]);
    await pass(1);
    expect([await health.check(LISTENERS, news), await health.check(LISTENERS, news)]).toEqual([REFUSES, REFUSES]);
    expect(probe.mock.calls).toEqual([[NAMED, ["198.18.0.10"]]]);
    await pass(1500);
    expect(health.describe(LISTENERS, news)).toMatchObject([{ answer: "refused", answeredSecondsAgo: 1.5 }]);
    expect(await health.check(LISTENERS, heard("accepted"))).toEqual([]);
  });

  test("shares one probe among checks that overlap", async () => {
    const health = new UpstreamHealth();
    const news = heard("unknown", []);
    await pass(1);
    expect(await Promise.all([1, 2].map(() => health.check(LISTENERS, news)))).toEqual([REFUSES, REFUSES]);
    expect(probe.mock.calls).toEqual([[NAMED, undefined]]);
  });

  test("forgets an upstream that was removed", async () => {
    const health = new UpstreamHealth();
    await health.check(LISTENERS, {});
    expect(await health.check([], {})).toEqual([]);
    expect(health.describe(LISTENERS, {})).toMatchObject([{ answer: "unknown", answeredSecondsAgo: undefined }]);
  });
});

test("a probe finds a Unix server, and misses one that has stopped", async () => {
  const folder = mkdtempSync(join(tmpdir(), "tfoctl-probe-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const upstream = { kind: "unix", path: join(folder, "app.sock") } as const;
  const server = createServer().listen(upstream.path);
  await once(server, "listening");
  const whileUp = await probing.probeUpstream(upstream);
  await once(server.close(), "close");
  expect([whileUp, await probing.probeUpstream(upstream)]).toMatchObject([
    { answer: "accepted" },
    { answer: "refused" },
  ]);
  expect(await probing.probeUpstream(NAMED, [])).toMatchObject({ answer: "unresolved" });
});
