/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Shows the agent a flow's socket as XDP sees it. The program is attached nowhere; the agent runs it on a `struct probe`. */
#pragma once

#include "kernel/linux_cookie.h"
#include "kernel/used_flows.h"

/*
 * Linux takes a SYN cookie only if it lately made one on that socket or its group. It makes one here if
 * net.ipv4.tcp_syncookies is 2 or the SYN queue is full, and otherwise this does nothing. No packet is sent.
 */
static __always_inline void prime(struct bpf_sock *socket, const struct flow_key *flow, bool ipv6)
{
	struct cookie_headers headers = {};
	fill_cookie_headers(&headers, flow, ipv6);
	bpf_tcp_gen_syncookie(socket, &headers.ipv6, sizeof(headers.ipv6), (void *)&headers.tcp, COOKIE_TCP_BYTES);
}

static __always_inline void describe_listener(struct probe *probe, struct tcp_sock *listener, bool ipv6)
{
	struct server server = { .needs_linux_cookie = probe->needs_linux_cookie };
	read_server(&server, listener, ipv6);
	probe->socket = server.socket;
	probe->accept_queue_full = server.accept_queue_full;
	probe->needs_linux_cookie = server.needs_linux_cookie;
	probe->saves_syn = server.saves_syn;
	probe->group_size = server.group_size;
	probe->half_open = server.half_open;
	probe->pending = server.pending;
	probe->primed_age = server.primed_age;
	probe->sender = server.sender;
}

static __always_inline void probe_used_flows(struct probe *probe, const struct flow_key *flow, bool ipv6)
{
	struct packet *packet = entry(&scratch, PROBE_SCRATCH);
	const struct ledger *shared = entry(&ledger, 0);
	if (!packet || !shared)
		return;
	packet->flow = *flow;
	packet->ipv6 = ipv6;
	struct used_flows *bucket = bucket_of(packet, shared);
	if (!bucket)
		return;
	bool known = has_connected(find_print(bucket, print_of(packet)));
	bool closed = probe->use == USE_REMEMBER_CLOSED;
	if ((probe->use == USE_REMEMBER || closed) && !known)
		add_print(bucket, print_of(packet), stamp_of(coarse_ms(), closed), true, lifetime_in(shared));
	if (probe->use == USE_FORGET)
		remove_print(bucket, print_of(packet));
	probe->used = known;
}

static __always_inline void run_probe(struct xdp_md *context, struct probe *probe)
{
	struct flow_key flow = probe->flow;
	bool ipv6 = !is_mapped(flow.local_address);
	probe_used_flows(probe, &flow, ipv6);
	struct bpf_sock *socket = find_socket(context, &flow, ipv6);
	if (!socket)
		return;
	probe->holding = holding_of(socket);
	probe->state = socket->state;
	if (socket->state == BPF_TCP_LISTEN && probe->prime)
		prime(socket, &flow, ipv6);
	struct tcp_sock *listener = socket->state == BPF_TCP_LISTEN ? bpf_skc_to_tcp_sock(socket) : NULL;
	if (listener)
		describe_listener(probe, listener, ipv6);
	bpf_sk_release(socket);
}
