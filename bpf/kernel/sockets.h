/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds the kernel's own TCP sockets. */
#pragma once

#include "kernel/types.h"
#include "packet/packet.h"

/* The socket that the kernel would give this flow's next segment to. The caller releases it. */
static __always_inline struct bpf_sock *find_socket(void *context, const struct flow_key *flow, bool ipv6)
{
	if (ipv6) {
		_Static_assert(sizeof(*flow) == sizeof(((struct bpf_sock_tuple *)0)->ipv6), "a flow is an IPv6 tuple");
		return bpf_skc_lookup_tcp(context, (void *)flow, sizeof(*flow), BPF_F_CURRENT_NETNS, 0);
	}
	struct bpf_sock_tuple tuple;
	tuple.ipv4.saddr = flow->remote_address[3];
	tuple.ipv4.daddr = flow->local_address[3];
	tuple.ipv4.sport = flow->remote_port;
	tuple.ipv4.dport = flow->local_port;
	return bpf_skc_lookup_tcp(context, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
}

static __always_inline enum holds holding_of(struct bpf_sock *socket)
{
	if (socket->state == BPF_TCP_LISTEN)
		return HOLDS_NOTHING;
	if (socket->state == BPF_TCP_TIME_WAIT)
		return HOLDS_TIME_WAIT;
	/* A fast open stays pending even if its application closes it, so the state alone does not tell. */
	struct tcp_sock *tcp = bpf_skc_to_tcp_sock(socket);
	return !tcp || tcp->fastopen_rsk ? HOLDS_HANDSHAKE : HOLDS_CONNECTION;
}

VERIFIED_ALONE int kernel_holding(struct xdp_md *context, const struct flow_key *flow, bool ipv6)
{
	struct bpf_sock *socket = flow ? find_socket(context, flow, ipv6) : NULL;
	if (!socket)
		return HOLDS_NOTHING;
	enum holds holding = holding_of(socket);
	bpf_sk_release(socket);
	return holding;
}

static __always_inline struct sock *sock_of(struct tcp_sock *tcp)
{
	return &tcp->inet_conn.icsk_inet.sk;
}

static __always_inline bool accept_queue_is_full(struct tcp_sock *listener)
{
	return sock_of(listener)->sk_ack_backlog > sock_of(listener)->sk_max_ack_backlog;
}

static __always_inline bool same_flow(const struct flow_key *a, const struct flow_key *b)
{
	return a->remote_port == b->remote_port && a->local_port == b->local_port &&
	       same_address(a->remote_address, b->remote_address) && same_address(a->local_address, b->local_address);
}
