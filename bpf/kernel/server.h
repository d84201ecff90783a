/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Reads the listening socket that a segment would reach, and its namespace's sysctls. They are read afresh on the
 * long path, so XDP follows a server that restarts or a sysctl that changes with no word from the agent.
 */
#pragma once

#include "kernel/sockets.h"
#include "kernel/window.h"
#include "maps.h"

#define DSCP_MASK 0xfc
/* With this value of tcp_timestamps, Linux adds a secret to its timestamps. */
#define TIMESTAMPS_WITH_OFFSET 1
/* That XDP keeps counts for. */
#define MAX_SYN_QUEUES 4096

struct server {
	struct sender sender;
	__u64 socket; /* tells it from others */
	__u64 group; /* tells one SO_REUSEPORT group from another */
	__u32 backlog;
	__u32 half_open;
	__u32 pending;
	__u32 max_pending; /* 0 if the application has not turned Fast Open on */
	__u32 group_size; /* the sockets that share its port by SO_REUSEPORT, itself included */
	__u32 primed_age; /* read only if it needs Linux's cookie */
	struct room room;
	__u16 user_mss; /* TCP_MAXSEG, or 0 */
	__u8 hop_limit; /* its own, or 0 */
	__u8 default_ttl; /* 0 in IPv6 */
	__u8 tos; /* or traffic class */
	bool reflects_tos;
	__u8 syn_cookies; /* the sysctls of these names */
	__u8 timestamps;
	__u8 sack;
	__u8 window_scaling;
	__u8 ecn;
	__u8 own_key_count; /* by TCP_FASTOPEN_KEY, in place of the host's */
	bool can_reclaim; /* a request that was reset has served its time, and gives way to the next */
	bool accept_queue_full;
	bool needs_linux_cookie; /* whoever asks sets this first, if the host as a whole needs it */
	bool steered; /* a program of its group picks the socket, so this may not be the one */
	bool signs; /* it has keys for TCP-MD5 or TCP-AO */
	bool multipath;
	bool saves_syn; /* TCP_SAVE_SYN */
	bool listening;
	bool flow_exists;
};

/* Off the stack, since Linux 6.1 allows a whole chain of calls only 512 bytes. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct server);
} server_scratch SEC(".maps");

static __always_inline void read_primed_age(struct server *server, struct tcp_sock *listener)
{
	struct sock_reuseport *group = sock_of(listener)->sk_reuseport_cb;
	__u32 primed = listener->rx_opt.ts_recent_stamp;
	OPAQUE(primed);
	if (group)
		primed = group->synq_overflow_ts;
	server->primed_age = bpf_jiffies64() - primed;
}

static __always_inline void read_queues(struct server *server, struct tcp_sock *listener)
{
	struct request_sock_queue *requests = &listener->inet_conn.icsk_accept_queue;
	struct request_sock *oldest_reset = requests->fastopenq.rskq_rst_head;
	server->backlog = sock_of(listener)->sk_max_ack_backlog;
	server->half_open = requests->qlen.counter;
	server->pending = requests->fastopenq.qlen;
	server->max_pending = requests->fastopenq.max_qlen;
	server->can_reclaim = oldest_reset && (long)(bpf_jiffies64() - oldest_reset->rsk_timer.expires) >= 0;
}

/* What decides the route and the IP header of its answers. */
static __always_inline void read_sender(struct server *server, struct tcp_sock *listener, struct net *net, bool ipv6)
{
	struct inet_sock *inet = &listener->inet_conn.icsk_inet;
	server->sender.mark = inet->sk.sk_mark;
	server->sender.user = inet->sk.sk_uid.val;
	server->sender.device = inet->sk.__sk_common.skc_bound_dev_if;
	server->sender.ipv6 = ipv6;
	server->reflects_tos = net->ipv4.sysctl_tcp_reflect_tos;
	if (ipv6) {
		struct ipv6_pinfo *inet6 = inet->pinet6;
		int hops = BPF_CORE_READ_BITFIELD(inet6, hop_limit);
		server->hop_limit = MAX(hops, 0);
		/* Linux routes a SYN-ACK without it: inet6_csk_route_req(). */
		server->tos = inet6->tclass & DSCP_MASK;
	} else {
		server->hop_limit = MAX(inet->uc_ttl, 0);
		server->default_ttl = net->ipv4.sysctl_ip_default_ttl;
		server->sender.tos = server->tos = inet->tos & DSCP_MASK;
	}
}

/* A peer may insist on 255, to be sure of its neighbour (RFC 5082). The socket's option comes before the route. */
static __always_inline __u8 hop_limit_of(const struct server *server, const struct hop *way)
{
	__u8 of_route = way->flags & HOP_HAS_DEFAULT_TTL ? 0 : way->hop_limit;
	return server->hop_limit ?: of_route ?: server->default_ttl;
}

static __always_inline void read_server(struct server *server, struct tcp_sock *listener, bool ipv6)
{
	struct net *net = sock_of(listener)->__sk_common.skc_net.net;
	server->listening = true;
	server->socket = (__u64)listener;
	server->user_mss = listener->rx_opt.user_mss;
	server->syn_cookies = net->ipv4.sysctl_tcp_syncookies;
	server->timestamps = net->ipv4.sysctl_tcp_timestamps;
	server->sack = net->ipv4.sysctl_tcp_sack;
	server->window_scaling = net->ipv4.sysctl_tcp_window_scaling;
	server->ecn = net->ipv4.sysctl_tcp_ecn;
	server->signs = (bpf_core_field_exists(listener->md5sig_info) && listener->md5sig_info) ||
			(bpf_core_field_exists(listener->ao_info) && listener->ao_info);
	/* The one upper layer that a listening socket can have. */
	server->multipath = listener->inet_conn.icsk_ulp_ops;
	server->saves_syn = BPF_CORE_READ_BITFIELD(listener, save_syn);
	read_queues(server, listener);
	read_room(&server->room, listener, net);
	read_sender(server, listener, net, ipv6);

	struct sock_reuseport *group = sock_of(listener)->sk_reuseport_cb;
	server->group = (__u64)group;
	server->group_size = group ? group->num_socks ?: 1 : 1;
	/* A group's own program picks the socket, and is not asked on our behalf. So only the kernel can pick it. */
	server->steered = group && group->prog;
	server->accept_queue_full = !server->steered && accept_queue_is_full(listener);
#ifndef WITHOUT_INGRESS
	/* The TC program's kfunc refuses MPTCP. */
	if (!server->needs_linux_cookie && !server->steered && !server->multipath)
		return;
#endif
	server->needs_linux_cookie = true;
	read_primed_age(server, listener);
}

/* Without the keys XDP leaves Fast Open alone, rather than hand out cookies that the socket would refuse. */
static __always_inline void read_own_keys(struct server *server, struct tcp_sock *listener, struct packet *packet)
{
	struct tcp_fastopen_context *own = listener->inet_conn.icsk_accept_queue.fastopenq.ctx;
	if (own && COPY_FROM_KERNEL(&packet->own_keys, &own->key))
		server->own_key_count = own->num;
	else if (own)
		server->max_pending = 0;
}

VERIFIED_ALONE int inspect_kernel(struct xdp_md *context, struct packet *packet, struct server *server)
{
	if (!packet || !server)
		return 0;
	struct bpf_sock *socket = find_socket(context, &packet->flow, packet->ipv6);
	if (socket && socket->state != BPF_TCP_LISTEN) {
		bpf_sk_release(socket);
		server->flow_exists = true;
		/* No connection comes from port 0, so this finds the listener behind it. */
		struct flow_key unconnected = packet->flow;
		unconnected.remote_port = 0;
		socket = find_socket(context, &unconnected, packet->ipv6);
	}
	if (!socket)
		return 0;
	struct tcp_sock *listener = socket->state == BPF_TCP_LISTEN ? bpf_skc_to_tcp_sock(socket) : NULL;
	if (listener) {
		read_server(server, listener, packet->ipv6);
		read_own_keys(server, listener, packet);
	}
	bpf_sk_release(socket);
	return 0;
}

/* NULL if nobody listens. */
static __always_inline const struct server *find_server(struct xdp_md *context, const struct visit *visit)
{
	struct server *server = entry(&server_scratch, 0);
	if (!server)
		return NULL;
	*server = (struct server){ .needs_linux_cookie = visit->ledger->host_loses_requests };
	inspect_kernel(context, visit->packet, server);
	return server->listening ? server : NULL;
}

/* Tells one SYN queue from another. Where a program picks the socket, its whole group counts as one. */
static __always_inline __u64 queue_of(const struct server *server)
{
	return server->steered ? server->group : server->socket;
}

/* This socket's part of a listener's limit. The kernel spreads flows evenly over a group, by a keyed hash. */
static __always_inline __u32 share_of(const struct server *server, __u32 limit)
{
	return server->group_size > 1 ? MAX(limit / server->group_size, 1) : limit;
}
