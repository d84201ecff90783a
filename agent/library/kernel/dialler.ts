import dns, { type LookupAddress } from "node:dns";
import { once } from "node:events";
import net, { type AddressInfo, type LookupFunction, type TcpNetConnectOpts } from "node:net";
import { constants } from "node:os";
import { isOneSafeRequest } from "../../tcp/fast-open/safe-http.js";
import type { KernelCalls } from "../platform.js";
import { type Ends, handleOf } from "./tcp-handle.js";

const TLS_HANDSHAKE_RECORD = 22;
/** A silent server may have acted on the SYN's data, so it gets time for a lost SYN-ACK before another gets the same. */
const UNSAFE_DATA_PATIENCE_MS = 3000;
const PROGRESS_EVENTS = ["lookup", "connectionAttempt", "connectionAttemptFailed", "connectionAttemptTimeout"];

export interface Caller {
  readonly signal: AbortSignal;
  /** Passes one of net.Socket's events on. */
  report(event: string, ...details: unknown[]): void;
  /** The data for a SYN that has not left yet. It is asked again for each address that has a cookie. */
  firstFlight(ends: Ends): Promise<Uint8Array>;
}

export interface Connected {
  /** The caller's to close. */
  readonly fd: number;
  /** How much of the first flight the kernel has. */
  readonly sent: number;
}

/** The error that node:net gives for the same failure. */
function connectError(code: string, errno: number, { address, port }: AddressInfo): Error {
  const details = { errno: -errno, code, syscall: "connect", address, port };
  return Object.assign(new Error(`connect ${code} ${address}:${port}`), details);
}

/**
 * Makes one connection. node:net looks the name up and tries its addresses, until one answers or has a cookie. With a
 * cookie the kernel claims success before it has sent anything, so that handshake is finished here, and if it fails
 * node:net goes on with the other addresses.
 */
export class Dialler {
  /** "ADDRESS:PORT" of each address tried so far. */
  readonly attempts: string[] = [];
  private readonly errors = new Set<Error>();
  private addresses: LookupAddress[] | undefined;
  private resumed = false;

  constructor(
    private readonly kernel: KernelCalls,
    private readonly options: TcpNetConnectOpts,
    private readonly caller: Caller,
  ) {}

  async dial(): Promise<Connected> {
    for (; ; this.resumed = true) {
      const { fd, ends } = await this.connectNext();
      try {
        return { fd, sent: this.kernel.handshakeOf(fd) === "pending" ? await this.shakeHands(fd, ends) : 0 };
      } catch (error) {
        this.kernel.close(fd);
        this.caller.signal.throwIfAborted();
        this.errors.add(error as Error);
        if (this.untried.length === 0) throw this.failure();
      }
    }
  }

  private get untried(): LookupAddress[] {
    return (
      this.addresses?.filter(({ address }) => !this.attempts.includes(`${address}:${Number(this.options.port)}`)) ?? []
    );
  }

  private readonly lookup: LookupFunction = (host, options, callback) => {
    if (this.addresses) return process.nextTick(callback, null, this.untried);
    (this.options.lookup ?? dns.lookup)(host, options, (error, found, family) => {
      if (Array.isArray(found)) this.addresses = found;
      callback(error, found, family);
    });
  };

  private async connectNext(): Promise<{ fd: number; ends: Ends }> {
    this.caller.signal.throwIfAborted();
    const { noDelay, keepAlive, keepAliveInitialDelay } = this.options;
    // Paused, since the bytes that arrive are not for it.
    const scout = new net.Socket({ noDelay, keepAlive, keepAliveInitialDelay } as net.SocketConstructorOpts).pause();
    let remote!: AddressInfo;
    scout.on("connectionAttempt", (address, port, family) => {
      remote = { address, port, family: `IPv${family}` };
      this.attempts.push(`${address}:${port}`);
      this.askForFastOpen(scout, family);
    });
    scout.on("connectionAttemptFailed", (_address, _port, _family, error) => this.errors.add(error));
    for (const event of PROGRESS_EVENTS.slice(this.resumed ? 1 : 0))
      scout.on(event, (...details) => this.caller.report(event, ...details));
    // A program may refuse an address by destroying its socket in "lookup". No SYN may leave then.
    scout.on("lookup", () => this.caller.signal.aborted && scout.destroy());
    try {
      await once(scout.connect({ ...this.options, lookup: this.lookup }), "connect", { signal: this.caller.signal });
      return { ends: { local: scout.address() as AddressInfo, remote }, fd: this.kernel.duplicate(handleOf(scout).fd) };
    } catch (error) {
      if (!this.resumed) throw error;
      for (const each of error instanceof AggregateError ? error.errors : [error]) this.errors.add(each);
      throw this.failure();
    } finally {
      scout.destroy();
    }
  }

  private askForFastOpen(scout: net.Socket, family: number): void {
    const handle = handleOf(scout);
    try {
      if (handle.fd < 0) handle.open(this.kernel.openTcpSocket(family));
      this.kernel.deferSyn(handle.fd);
    } catch {
      // The host has Fast Open off, which leaves plain TCP; or has no socket to give, which node:net will report.
    }
  }

  /** Sends the SYN, and resolves with how much data went with it. */
  private async shakeHands(fd: number, ends: Ends): Promise<number> {
    const { address, port } = ends.remote;
    const attempt = [address, port, net.isIP(address)];
    const flight = await this.caller.firstFlight(ends);
    this.caller.signal.throwIfAborted();
    try {
      const sent = this.kernel.sendSome(fd, flight);
      await this.untilAnswered(fd, this.patienceFor(flight));
      const handshake = this.kernel.handshakeOf(fd);
      if (handshake === "done") return sent;
      if (handshake === "failed") throw this.kernel.takeError(fd);
    } catch (cause) {
      const { code, errno } = cause as { code: string; errno: number };
      const error = connectError(code, errno, ends.remote);
      this.caller.report("connectionAttemptFailed", ...attempt, error);
      throw error;
    }
    this.caller.signal.throwIfAborted();
    this.caller.report("connectionAttemptTimeout", ...attempt);
    throw connectError("ETIMEDOUT", constants.errno.ETIMEDOUT, ends.remote);
  }

  /** The last address has as long as the kernel gives it. */
  private patienceFor(flight: Uint8Array): number | undefined {
    if (this.untried.length === 0) return undefined;
    const usual = this.options.autoSelectFamilyAttemptTimeout ?? net.getDefaultAutoSelectFamilyAttemptTimeout();
    const harmless = !flight.length || flight[0] === TLS_HANDSHAKE_RECORD || isOneSafeRequest(flight, 0, flight.length);
    return harmless ? usual : Math.max(usual, UNSAFE_DATA_PATIENCE_MS);
  }

  private untilAnswered(fd: number, patienceMs: number | undefined): Promise<void> {
    const { signal } = this.caller;
    return new Promise((resolve) => {
      const stop = (): void => {
        watch.close();
        clearTimeout(timer);
        signal.removeEventListener("abort", stop);
        resolve();
      };
      const watch = this.kernel.watchWritable(fd, stop);
      const timer = patienceMs === undefined ? undefined : setTimeout(stop, patienceMs);
      signal.addEventListener("abort", stop);
    });
  }

  private failure(): Error {
    const errors = [...this.errors];
    if (errors.length === 1) return errors[0];
    return Object.assign(new AggregateError(errors), { code: (errors[0] as NodeJS.ErrnoException).code });
  }
}
