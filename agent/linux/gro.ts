import { addressOf, check, close, ioctl, SOCK_CLOEXEC, socket } from "./libc.js";

const AF_INET = 2;
const SOCK_DGRAM = 2;
const SIOCETHTOOL = 0x8946;
const ETHTOOL_SGRO = 0x2c;

/** As `ethtool -K NAME gro on`. */
export function enableGro(interfaceName: string): void {
  const request = Buffer.alloc(48); // struct ifreq, then the struct ethtool_value that it points to
  request.write(interfaceName, 0, 15);
  request.writeBigUInt64LE(addressOf(request) + 40n, 16);
  request.writeUInt32LE(ETHTOOL_SGRO, 40);
  request.writeUInt32LE(1, 44);
  const fd = check("socket", socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  try {
    check("ethtool", ioctl(fd, SIOCETHTOOL, request));
  } finally {
    close(fd);
  }
}
