import { constants } from "node:os";
import { Epoll } from "../../linux/epoll.js";
import { SOCK_NONBLOCK, SystemError } from "../../linux/libc.js";
import { descriptorLimit } from "../../linux/socket.js";
import { type StreamSockets, streamSockets, streamSocketsWith } from "../../linux/stream-sockets.js";
import { connectedPair } from "../../linux/unix.js";
import type { ProxyHost } from "../../proxy/proxy.js";
import { answerBytesFor, serverCloses } from "./script.js";

const { EAGAIN, EMFILE } = constants.errno;
/** Real clients need the descriptors. Each pair takes two, and several workers may warm up at once. */
const DESCRIPTORS_PER_PAIR = 32;
const bytes = Buffer.alloc(4096);
const succeed = (): number => 0;

/** Answers the proxy over socket pairs, which no firewall, table of ports or other process can see. */
export class StandInUpstream implements ProxyHost {
  readonly poller: ProxyHost["poller"] = new Epoll();
  readonly resolve: ProxyHost["resolve"] = async () => [];
  readonly descriptorLimit = descriptorLimit;
  /** Each stage binds functions of its own, so that V8 compiles no caller for one alone. */
  private readonly succeed = succeed.bind(undefined);
  /** A pair is connected from the start, and has none of TCP's options. */
  readonly sockets: StreamSockets = streamSocketsWith({
    open: this.accept.bind(this),
    connect: this.succeed,
    bindPort: this.succeed,
    localPort: this.succeed,
    quickAck: this.succeed,
    noDelay: this.succeed,
    keepAlive: this.succeed,
    silence: () => ({ milliseconds: 0, ignored: 0 }),
  });
  private accepted: number[] = [];
  private readonly mostPairs = Math.floor(descriptorLimit() / DESCRIPTORS_PER_PAIR);

  /** For how many more connections. */
  get room(): number {
    return this.mostPairs - this.accepted.length;
  }

  serve(): void {
    this.accepted = this.accepted.filter(staysOpen);
  }

  close(): void {
    for (const fd of this.accepted.splice(0)) streamSockets.close(fd);
  }

  private accept(): number {
    try {
      const [near, far] = connectedPair(SOCK_NONBLOCK);
      this.accepted.push(far);
      return near;
    } catch (error) {
      if (error instanceof SystemError) return -EMFILE;
      throw error;
    }
  }
}

function staysOpen(fd: number): boolean {
  const received = streamSockets.receive(fd, bytes, bytes.length);
  if (received > 0) streamSockets.send(fd, bytes, answerBytesFor(received));
  const stays = received === -EAGAIN || !serverCloses(received);
  if (!stays) streamSockets.close(fd);
  return stays;
}
