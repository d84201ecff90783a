/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Asks the kernel about its own TCP sockets. libbpf finds these fields in the running kernel by name. */
#pragma once

#include "packet/packet.h"

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
typedef struct {
	int counter;
} atomic_t;

struct timer_list {
	unsigned long expires;
};

struct request_sock {
	struct timer_list rsk_timer;
};

struct fastopen_queue {
	struct request_sock *rskq_rst_head;
	int qlen;
	int max_qlen;
};

struct request_sock_queue {
	atomic_t qlen;
	struct fastopen_queue fastopenq;
};

struct sock {
	__u32 sk_ack_backlog;
	__u32 sk_max_ack_backlog;
};

struct inet_sock {
	struct sock sk;
};

struct inet_connection_sock {
	struct inet_sock icsk_inet;
	struct request_sock_queue icsk_accept_queue;
};

struct tcp_options_received {
	__u16 user_mss;
};

struct tcp_sock {
	struct tcp_options_received rx_opt;
	struct inet_connection_sock inet_conn;
	struct request_sock *fastopen_rsk;
};
#pragma clang attribute pop

/* What the kernel holds for a flow. */
enum holding {
	HOLDS_NOTHING,
	HOLDS_TIME_WAIT,
	/* A handshake that has not ended, ordinary or fast. */
	HOLDS_HANDSHAKE,
	HOLDS_CONNECTION,
};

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

static __always_inline enum holding holding_of(struct bpf_sock *socket)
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
	enum holding holding = holding_of(socket);
	bpf_sk_release(socket);
	return holding;
}

static __always_inline bool accept_queue_is_full(struct tcp_sock *listener)
{
	struct sock *socket = &listener->inet_conn.icsk_inet.sk;
	return socket->sk_ack_backlog > socket->sk_max_ack_backlog;
}
