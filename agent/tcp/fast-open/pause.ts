import type { Core } from "../core.js";
import { Event } from "../counters.js";
import type { Listener } from "../listener.js";
import { NEVER } from "../support/clock.js";
import { Alarm } from "../support/timer-wheel.js";

const WINDOW_SECONDS = 10;
const PAUSE_MS = 60_000;
const LEAST_LOSSES = 32;
const LOSSY_SHARE = 1 / 4;
const MOST_LOSSES_FOR_A_SOURCE = 4;
const MOST_SOURCES = 4096;

/**
 * Pauses Fast Open while many SYN-ACKs are being lost, since early data would add to the congestion (RFC 7413 section
 * 7.2). Only handshakes that end are evidence, and only a few from each source: neither a forged flood nor one client
 * can turn Fast Open off for everybody.
 */
export class FastOpenPause {
  private windowStart: number;
  private handshakes = 0;
  private losses = 0;
  private readonly lossesBySource = new Map<number, number>();
  private paused = false;
  private readonly alarm = new Alarm(() => this.resume());

  constructor(
    private readonly core: Core,
    private readonly listener: Listener,
  ) {
    this.windowStart = core.clock.seconds;
  }

  /** A fast open has ended its handshake. */
  observe(neededRetransmission: boolean, sourceBucket: number): void {
    if (this.core.clock.seconds - this.windowStart >= WINDOW_SECONDS) this.startWindow();
    this.handshakes++;
    if (!neededRetransmission || this.paused || this.lossesBySource.size >= MOST_SOURCES) return;
    const fromSource = this.lossesBySource.get(sourceBucket) ?? 0;
    if (fromSource >= MOST_LOSSES_FOR_A_SOURCE) return;
    this.lossesBySource.set(sourceBucket, fromSource + 1);
    if (++this.losses >= Math.max(LEAST_LOSSES, this.handshakes * LOSSY_SHARE)) this.pause();
  }

  pauseUntil(tick: number): void {
    this.paused = true;
    this.listener.pausedBy.add(1);
    this.core.wheel.set(this.alarm, tick);
  }

  resume(): void {
    if (!this.paused) return;
    this.paused = false;
    this.core.wheel.set(this.alarm, NEVER);
    this.listener.pausedBy.add(-1);
    this.startWindow();
  }

  private pause(): void {
    const { core, listener, losses, handshakes } = this;
    if (core.listeners[listener.settings.slot] !== listener) return;
    this.pauseUntil(core.clock.afterMillis(PAUSE_MS));
    core.count(Event.fast_open_paused);
    const fields = { listener: listener.settings.name, losses, handshakes, seconds: PAUSE_MS / 1000 };
    core.host.warn(fields, "Fast Open is paused after heavy handshake loss");
  }

  private startWindow(): void {
    this.windowStart = this.core.clock.seconds;
    this.handshakes = this.losses = 0;
    this.lossesBySource.clear();
  }
}
