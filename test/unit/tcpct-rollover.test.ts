import { expect, onTestFinished, test, vi } from "vitest";
import { Ledger } from "../../agent/abi/ledger.js";
import { TcpctRollover } from "../../agent/xdp/tcpct-rollover.js";
import { FIRST_SECRET_MS, TcpctSecrets } from "../../agent/xdp/tcpct-secrets.js";

test("the running agent changes its TCPCT secret every 600 s, tells XDP, and wipes each old one", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const started = performance.now();
  const told = [];
  const made = new Set<Uint8Array>();
  const rollover = new TcpctRollover(new Int32Array(Ledger.size / 4), () => {
    const { issuing, secrets } = rollover.secrets;
    made.add(secrets[issuing]);
    told.push([Math.round((performance.now() - started) / 1000), issuing, secrets.filter(Boolean).length]);
  });
  made.add(rollover.secrets.secrets[0]);
  const live = () => [...made].map((secret) => secret.some((byte) => byte !== 0));

  vi.advanceTimersByTime(1000_000);
  expect(told).toEqual([
    [60, 1, 2],
    [300, 1, 1],
    [660, 0, 2],
    [900, 0, 1],
  ]);
  expect(live()).toEqual([false, false, true]);
  rollover.close();
  expect([live(), vi.getTimerCount()]).toEqual([[false, false, false], 0]);
});

test("secrets are random bytes alone after the first", () => {
  const secrets = new TcpctSecrets(0, Date.now(), (bytes) => new Uint8Array(bytes).fill(7));
  secrets.advance(FIRST_SECRET_MS, new Int32Array(2));
  expect(secrets.secrets.map((secret) => secret.every((byte) => byte === 7))).toEqual([false, true]);
});
