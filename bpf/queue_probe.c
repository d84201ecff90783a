/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Tells the length of a listening socket's Fast Open queue, which Linux otherwise tells only to a holder of the socket.
 * It is never attached. The agent runs it on a made-up frame: a struct flow_key, and a byte that is 1 for IPv6.
 */

#include "kernel/sockets.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

/* Returns -1 if nothing listens there. */
SEC("xdp")
int tfoctl_queue(struct xdp_md *context)
{
	struct flow_key flow;
	bool ipv6;
	if (bpf_xdp_load_bytes(context, 0, &flow, sizeof(flow)) || bpf_xdp_load_bytes(context, sizeof(flow), &ipv6, 1))
		return -1;
	struct bpf_sock *socket = find_socket(context, &flow, ipv6);
	if (!socket)
		return -1;
	struct tcp_sock *listener = bpf_skc_to_tcp_sock(socket);
	int length = listener ? listener->inet_conn.icsk_accept_queue.fastopenq.max_qlen : -1;
	bpf_sk_release(socket);
	return length;
}
