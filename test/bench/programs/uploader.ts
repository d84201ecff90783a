// uploader PORT: sends one file again and again on one connection, and waits for each to be counted. An order is a time in ms.
import { once } from "node:events";
import { connect } from "node:net";
import { subnetAddress } from "../../../cli/lab/addresses.js";
import { takeOrders } from "./orders.js";
import { DOWNLOAD_BYTES, pattern } from "./pattern.js";

const file = pattern(DOWNLOAD_BYTES);
const socket = connect({ host: subnetAddress(4, 0, 1), port: Number(process.argv[2]), noDelay: true });

await takeOrders(async (milliseconds) => {
  const started = performance.now();
  let bytes = 0;
  for (; performance.now() - started < Number(milliseconds); bytes += file.length) {
    socket.write(file);
    await once(socket, "data");
  }
  return { bytes, seconds: (performance.now() - started) / 1000 };
});
