import type { AddressInfo, Socket } from "node:net";

/** What Node keeps under a net.Socket. node:tls and node:http2 read and write it directly. Methods return 0 or -errno. */
export interface TcpHandle {
  /** Negative until it has a socket. */
  readonly fd: number;
  readonly writeQueueSize: number;
  readonly reading?: boolean;
  open(fd: number): number;
  readStart(): number;
  readStop(): number;
  getpeername(into: Partial<AddressInfo>): number;
  getsockname(into: Partial<AddressInfo>): number;
  setNoDelay(enable: boolean): number;
  setKeepAlive(enable: boolean, seconds: number): number;
}

export interface Ends {
  readonly local: AddressInfo;
  readonly remote: AddressInfo;
}

export function handleOf(socket: Socket): TcpHandle {
  return (socket as Socket & { _handle: TcpHandle })._handle;
}

/** Makes a handle that the kernel cannot answer for tell these addresses. */
export function addressMethods(ends: () => Partial<Ends>): Pick<TcpHandle, "getpeername" | "getsockname"> {
  const tell = (end: keyof Ends) => (into: Partial<AddressInfo>) => {
    Object.assign(into, ends()[end]);
    return 0;
  };
  return { getpeername: tell("remote"), getsockname: tell("local") };
}
