import { check, close, libc } from "./libc.js";
import { IPPROTO_TCP, localEndpoint, openSocket, SHUT_RDWR, SOCK_STREAM, shutdown } from "./socket.js";
import { attachFilter, DROP_ALL } from "./socket-filter.js";

/** The kernel compiles each filter to machine code, which costs more than all the rest of a connection. */
const MAX_SPARE_SOCKETS = 32;
const spares = new Map<number, number[]>();

const listen = libc.func("int listen(int, int)");

/**
 * Takes an ephemeral port of one family away from the kernel's TCP. The kernel resets segments that find no socket;
 * those for this port find a listener, whose filter drops them in silence.
 */
export class PortReservation {
  readonly port: number;
  private readonly fd: number;
  private readonly spare: number[];

  constructor(family: number) {
    this.spare = spares.get(family) ?? [];
    spares.set(family, this.spare);
    const reused = this.spare.pop();
    this.fd = reused ?? openSocket(family, SOCK_STREAM, IPPROTO_TCP);
    try {
      if (reused === undefined) attachFilter(this.fd, DROP_ALL);
      check("listen", listen(this.fd, 0));
      this.port = localEndpoint(this.fd).port;
    } catch (error) {
      close(this.fd);
      throw error;
    }
  }

  /** A listener that was never bound gives its port up when it is shut down, and draws a new one next time. */
  release(): void {
    if (this.spare.length < MAX_SPARE_SOCKETS && shutdown(this.fd, SHUT_RDWR) === 0) this.spare.push(this.fd);
    else close(this.fd);
  }
}
