import { deserialize, serialize } from "node:v8";
import {
  limitBlocking,
  MOST_DESCRIPTORS,
  makeBlocking,
  receiveWithDescriptors,
  sendWithDescriptors,
} from "../../linux/descriptor-passing.js";
import { close, hasErrorCode, watchReadable } from "../../linux/libc.js";

/** How long the old agent waits for the new one to take or give the next bytes. Engines may stand still meanwhile. */
export const PATIENCE_SECONDS = 10;
const HEADER_BYTES = 4;

/** The other process is gone, or has stopped answering. */
export class Silence extends Error {
  constructor(readonly why: "gone" | "unanswering") {
    super(why === "gone" ? "it went away" : `it did not answer for ${PATIENCE_SECONDS} s`);
  }
}

/** Descriptors by name or number. The receiver gets copies of its own, under the same keys. */
export type Descriptors<Key = string> = ReadonlyMap<Key, number>;

/** What a kind of message holds: its body, and the keys of its descriptors. */
type Protocol = Record<string, { body: unknown; key?: unknown }>;

interface Envelope {
  readonly kind: string;
  readonly body: unknown;
  readonly keys: readonly unknown[];
}

/** Messages with descriptors, over a socket pair. Its calls block, so nothing else in the thread runs meanwhile. */
export class Channel<Messages extends Protocol> {
  constructor(readonly fd: number) {}

  /** For the old agent's end. The new one waits as long as it takes: it must never act while the old one might. */
  impatient(): this {
    limitBlocking(this.fd, PATIENCE_SECONDS);
    return this;
  }

  send<Kind extends keyof Messages & string>(
    kind: Kind,
    body: Messages[Kind]["body"],
    descriptors: Descriptors<Messages[Kind]["key"]> = new Map(),
  ): void {
    this.post({ kind, body, keys: [...descriptors.keys()] }, [...descriptors.values()]);
  }

  /** Takes the place of any message, and makes the other side's `receive` throw. */
  fail(reason: string): void {
    try {
      this.post({ kind: "failure", body: reason, keys: [] }, []);
    } catch (error) {
      if (!(error instanceof Silence)) throw error;
    }
  }

  receive<Kind extends keyof Messages & string>(
    wanted: Kind,
  ): { body: Messages[Kind]["body"]; descriptors: Descriptors<Messages[Kind]["key"]> } {
    const { kind, body, keys }: Envelope = deserialize(this.read(this.read(HEADER_BYTES, []).readUInt32LE(), []));
    if (kind !== wanted) throw new Error(kind === "failure" ? String(body) : `it said "${kind}" for "${wanted}"`);
    const fds: number[] = [];
    this.read(Math.ceil(keys.length / MOST_DESCRIPTORS), fds);
    if (fds.length < keys.length) throw new Error(`the limit on open files has no room for ${keys.length} more`);
    return { body, descriptors: new Map(keys.map((key, index) => [key, fds[index]])) };
  }

  /** Resolves when `receive` has something to read, or when `signal` aborts. The thread goes on meanwhile. */
  readable(signal?: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        watch.close();
        signal?.removeEventListener("abort", done);
        resolve();
      };
      const watch = watchReadable(this.fd, done);
      // libuv has just made it otherwise.
      makeBlocking(this.fd);
      if (signal?.aborted) done();
      else signal?.addEventListener("abort", done);
    });
  }

  close(): void {
    close(this.fd);
  }

  /** V8 promises to read what its earlier versions wrote. */
  private post(envelope: Envelope, fds: readonly number[]): void {
    const bytes = serialize(envelope);
    this.write(new Uint8Array(Uint32Array.of(bytes.length).buffer), []);
    this.write(bytes, []);
    // It may hold keys.
    bytes.fill(0);
    for (let at = 0; at < fds.length; at += MOST_DESCRIPTORS)
      this.write(Buffer.alloc(1), fds.slice(at, at + MOST_DESCRIPTORS));
  }

  private write(bytes: Uint8Array, fds: readonly number[]): void {
    for (let sent = 0; sent < bytes.length; )
      sent += orSilence(() => sendWithDescriptors(this.fd, bytes.subarray(sent), fds));
  }

  private read(length: number, fds: number[]): Buffer {
    const bytes = Buffer.allocUnsafeSlow(length);
    for (let got = 0; got < length; ) {
      const count = orSilence(() => receiveWithDescriptors(this.fd, bytes.subarray(got), fds));
      if (count === 0) throw new Silence("gone");
      got += count;
    }
    return bytes;
  }
}

function orSilence(call: () => number): number {
  try {
    return call();
  } catch (error) {
    if (hasErrorCode(error, "EAGAIN")) throw new Silence("unanswering");
    throw hasErrorCode(error, "EPIPE", "ECONNRESET") ? new Silence("gone") : error;
  }
}
