export { TfoctlError } from "./base/error.js";
export type { Log } from "./base/log.js";
export { connect } from "./library/connect.js";
export type * from "./library/options.js";
export { type ConnectionHandler, createServer, type Server, type ServerEvents } from "./library/server.js";
export type { ClientSocket } from "./service/client-socket.js";
export type { Socket } from "./service/socket.js";
export type { HandshakeReport, StreamInfo } from "./tcp/stream.js";
