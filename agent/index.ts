export { TfoctlError } from "./base/error.js";
export type { Log } from "./base/log.js";
export type { ClientSocket } from "./library/client-socket.js";
export { connect } from "./library/connect.js";
export type * from "./library/options.js";
export { type ConnectionHandler, createServer, type Server, type ServerEvents } from "./library/server.js";
export type { Socket } from "./library/socket.js";
export type { HandshakeReport, StreamInfo } from "./tcp/stream/stream.js";
