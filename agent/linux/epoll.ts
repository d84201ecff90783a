import { noObjects } from "../base/objects.js";
import { check, close, libc, SOCK_CLOEXEC, type Watch, watchReadable } from "./libc.js";

export const EPOLLIN = 0x1;
export const EPOLLPRI = 0x2;
export const EPOLLOUT = 0x4;
export const EPOLLERR = 0x8;
export const EPOLLHUP = 0x10;
export const EPOLLRDHUP = 0x2000;
const EPOLLET = 1 << 31;
const EPOLL_CTL_ADD = 1;
const EPOLL_CTL_MOD = 3;

/** struct epoll_event in 32-bit words. It is packed on x86 alone. */
const EVENT_WORDS = process.arch === "x64" || process.arch === "ia32" ? 3 : 4;
const FD_WORD = EVENT_WORDS - 2;
const SERIAL_WORD = EVENT_WORDS - 1;
const BATCH = 256;

const epollCreate = libc.func("int epoll_create1(int)");
const epollControl = libc.func("int epoll_ctl(int, int, int, void *)");
const epollWait = libc.func("int epoll_wait(int, void *, int, int)");

export interface Polled {
  onEvents(events: number): void;
}

/** Any number of edge-triggered descriptors behind one handle of the event loop. It keeps no process alive. */
export class Epoll<Owner extends Polled = Polled> {
  private readonly fd = check("epoll_create1", epollCreate(SOCK_CLOEXEC));
  private readonly watch: Watch = watchReadable(this.fd, () => this.deliver());
  private readonly request = new Int32Array(EVENT_WORDS);
  private readonly ready = new Int32Array(EVENT_WORDS * BATCH);
  private readonly owners: (Owner | undefined)[] = noObjects();
  /** A child between fork and exec keeps a closed socket in the set, and its events must not reach the next owner. */
  private readonly serials: number[] = [];

  constructor() {
    this.watch.unref();
  }

  /** Starts to watch `fd`, or changes its events. Returns false and leaves errno if the kernel refuses. */
  set(fd: number, events: number, owner: Owner): boolean {
    while (this.owners.length <= fd) {
      this.owners.push(undefined);
      this.serials.push(0);
    }
    const operation = this.owners[fd] === owner ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;
    this.owners[fd] = owner;
    this.request[0] = events | EPOLLET;
    this.request[FD_WORD] = fd;
    this.request[SERIAL_WORD] = this.serials[fd];
    return epollControl(this.fd, operation, fd, this.request) === 0;
  }

  /** For a descriptor that is about to be closed, which takes it out of the kernel's set. */
  forget(fd: number): void {
    if (fd >= this.owners.length) return;
    this.owners[fd] = undefined;
    this.serials[fd] = (this.serials[fd] + 1) & 0x3fffffff;
  }

  members(): Owner[] {
    return this.owners.filter((owner) => owner !== undefined);
  }

  close(): void {
    this.watch.close();
    close(this.fd);
  }

  private deliver(): void {
    const { ready } = this;
    const end = epollWait(this.fd, ready, BATCH, 0) * EVENT_WORDS;
    for (let at = 0; at < end; at += EVENT_WORDS) {
      const fd = ready[at + FD_WORD];
      if (this.serials[fd] === ready[at + SERIAL_WORD]) this.owners[fd]?.onEvents(ready[at]);
    }
  }
}
