import type { CloseReason, Stream, StreamHandler } from "../../../agent/tcp/stream/stream.js";
import { type Bytes, concat } from "../../kit/index.js";

/** Stands where the proxy would. It reads only when told of bytes, and keeps what it read and was told. */
export class Application implements StreamHandler {
  stream: Stream;
  readonly calls: string[] = [];
  text = "";
  ended = false;
  closed: CloseReason | undefined;
  /** While false, bytes are left in the engine. */
  reading = true;
  /** Runs after each read. */
  onData: (application: Application) => void = () => {};
  private unsent = Buffer.alloc(0);
  private ending = false;

  onEstablished(): void {
    this.calls.push("established");
  }

  onReadable(): void {
    this.calls.push("readable");
    if (!this.reading) return;
    this.read();
    this.onData(this);
  }

  onWritable(): void {
    this.calls.push("writable");
    this.flush();
  }

  onClose(reason: CloseReason): void {
    this.calls.push(`close ${reason}`);
    this.closed = reason;
  }

  read(most = this.stream.readable): void {
    const into = Buffer.alloc(most);
    this.text += into.toString("latin1", 0, this.stream.read(into, 0, most));
    this.ended = this.stream.ended;
  }

  /** Keeps what the engine has no room for, and offers it again when there is. */
  write(data: Bytes): void {
    this.unsent = concat(this.unsent, data);
    this.flush();
  }

  end(data: Bytes = ""): void {
    this.ending = true;
    this.write(data);
  }

  private flush(): void {
    while (this.unsent.length > 0 && this.stream.writable > 0) {
      const taken = this.stream.write(this.unsent, 0, this.unsent.length);
      if (taken === 0) throw new Error("the stream is writable, but took nothing");
      this.unsent = this.unsent.subarray(taken);
    }
    if (this.ending && this.unsent.length === 0) this.stream.end();
  }
}

let patternSoFar = "";

/** Text in which no stretch repeats, so that a misplaced byte shows. */
export function pattern(length: number): string {
  while (patternSoFar.length < length) patternSoFar += `${patternSoFar.length.toString(36)}.`;
  return patternSoFar.slice(0, length);
}
