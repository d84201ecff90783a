import { close, MSG_DONTWAIT, SOL_SOCKET, sendto, setSocketOption } from "./libc.js";
import { openSocket, SOCK_RAW } from "./socket.js";

export const AF_PACKET = 17;
const SO_SNDBUFFORCE = 32;
const SEND_BUFFER_BYTES = 4 << 20;

/** Sends Ethernet frames out of any interface, through its queueing discipline and the devices under it (packet(7)). */
export class FrameSender {
  private readonly fd = openSocket(AF_PACKET, SOCK_RAW, 0);
  /** A struct sockaddr_ll. */
  private readonly address = Int32Array.of(AF_PACKET, 0, 0, 0, 0);

  constructor() {
    setSocketOption(this.fd, SOL_SOCKET, SO_SNDBUFFORCE, SEND_BUFFER_BYTES);
  }

  /** False if the frame was dropped. */
  send(interfaceIndex: number, frame: Uint8Array): boolean {
    this.address[1] = interfaceIndex;
    return sendto(this.fd, frame, frame.length, MSG_DONTWAIT, this.address, this.address.byteLength) >= 0;
  }

  close(): void {
    close(this.fd);
  }
}
