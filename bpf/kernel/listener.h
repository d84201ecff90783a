/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Keeps the queues of a listening socket in the kernel short, so that it goes on taking Fast Open data. */
#pragma once

#include "admission/pressure.h"
#include "admission/repeated_syns.h"
#include "kernel/fast_opens.h"
#include "kernel/guards.h"
#include "replies/syn_ack.h"

/* Lets the TC program skip every packet while no kernel listener has a cookie outstanding. */
static __u32 last_kernel_cookie;

struct kernel_queues {
	__u32 backlog;
	__u32 half_open;
	__u32 pending;
	__u32 max_pending; /* 0 if the application has not turned Fast Open on */
	__u16 user_mss; /* TCP_MAXSEG, or 0 */
	bool bound_to_device;
	bool can_reclaim; /* a request that was reset has served its time, and gives way to the next */
	bool accept_queue_full;
	bool listening;
	bool flow_exists;
};

static __always_inline void read_queues(struct kernel_queues *queues, struct bpf_sock *socket)
{
	struct tcp_sock *listener = bpf_skc_to_tcp_sock(socket);
	if (!listener)
		return;
	struct request_sock_queue *requests = &listener->inet_conn.icsk_accept_queue;
	struct request_sock *oldest_reset = requests->fastopenq.rskq_rst_head;
	queues->listening = true;
	queues->user_mss = listener->rx_opt.user_mss;
	queues->bound_to_device = socket->bound_dev_if;
	queues->backlog = listener->inet_conn.icsk_inet.sk.sk_max_ack_backlog;
	queues->accept_queue_full = accept_queue_is_full(listener);
	queues->half_open = requests->qlen.counter;
	queues->pending = requests->fastopenq.qlen;
	queues->max_pending = requests->fastopenq.max_qlen;
	queues->can_reclaim = oldest_reset && (long)(bpf_jiffies64() - oldest_reset->rsk_timer.expires) >= 0;
}

VERIFIED_ALONE int inspect_kernel(struct xdp_md *context, const struct packet *packet, struct kernel_queues *queues)
{
	if (!packet || !queues)
		return 0;
	struct bpf_sock *socket = find_socket(context, &packet->flow, packet->ipv6);
	if (socket && socket->state != BPF_TCP_LISTEN) {
		bpf_sk_release(socket);
		queues->flow_exists = true;
		/* No connection comes from port 0, so this finds the listener behind it. */
		struct flow_key unconnected = packet->flow;
		unconnected.remote_port = 0;
		socket = find_socket(context, &unconnected, packet->ipv6);
	}
	if (!socket)
		return 0;
	if (socket->state == BPF_TCP_LISTEN)
		read_queues(queues, socket);
	bpf_sk_release(socket);
	return 0;
}

static __always_inline void publish_queues(struct listener_load *load, const struct kernel_queues *queues)
{
	if (load->kernel_half_open != queues->half_open)
		load->kernel_half_open = queues->half_open;
	if (load->kernel_pending != queues->pending)
		load->kernel_pending = queues->pending;
}

static __noinline int pass_syn(struct xdp_md *context, const struct visit *visit, __u32 result)
{
	note_action(visit->packet, TRACE_ACTION_KERNEL, STATELESS_REASON_NONE);
	count_fast_open(visit, guard_syn_data(context, visit, result));
	visit->counters->syns[ANSWERED_BY_KERNEL]++;
	return XDP_PASS;
}

static __always_inline int answer_for_kernel(struct xdp_md *context, const struct visit *visit,
					     enum stateless_reason reason, __u32 result)
{
	/* TC would give the connection the outer header's family. */
	if ((is_wrapped(visit->packet) && visit->packet->tunnel.changes_family) || !secure_way(visit))
		return pass_syn(context, visit, NO_RESULT);
	__u32 now = visit->packet->now | 1;
	if (now - last_kernel_cookie > 100 || !last_kernel_cookie)
		last_kernel_cookie = now;
	return answer_with_syn_cookie(context, visit, reason, result);
}

/* The limit that a fast open would break, or NO_RESULT once it has a seat. */
static __always_inline __u32 reserve_fast_open(struct xdp_md *context, const struct visit *visit,
					       const struct kernel_queues *queues)
{
	if (queues->pending >= MIN(visit->listener->max_pending, queues->max_pending) && !queues->can_reclaim)
		return FAST_OPEN_RESULT_OVER_LIMIT;
	/* However short the application's queue, one source gets a quarter of it at most. */
	__u32 share = MIN(visit->listener->max_pending_per_source, (queues->max_pending + 3) / 4);
	__u32 first = source_bucket(visit);
	visit->packet->now = precise_ms();
	return take_seat(context, visit->packet, first, share) ? NO_RESULT : FAST_OPEN_RESULT_OVER_SOURCE_LIMIT;
}

static __always_inline int admit_kernel_fast_open(struct xdp_md *context, const struct visit *visit,
						  const struct kernel_queues *queues)
{
	struct packet *packet = visit->packet;
	__u32 limit = reserve_fast_open(context, visit, queues);
	if (limit == NO_RESULT) {
		bool current = packet->verdict.fast_open == FAST_OPEN_VERDICT_VALID;
		__u32 accepted = current ? FAST_OPEN_RESULT_ACCEPTED : FAST_OPEN_RESULT_ACCEPTED_OTHER_KEY;
		remember_fast_open(packet);
		return pass_syn(context, visit, packet->data_bytes ? accepted : NO_RESULT);
	}
	/* A stateless handshake cannot replace a socket. The client repeats its SYN without the cookie. */
	if (queues->flow_exists)
		return drop(packet, DROP_FAST_OPEN_LIMIT);
	remember_fallback(visit);
	remember_declined(packet);
	return answer_for_kernel(context, visit, STATELESS_REASON_FAST_OPEN_LIMIT, limit);
}

static __noinline int serve_kernel_syn(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	struct kernel_queues queues = {};
	inspect_kernel(context, packet, &queues);
	if (!queues.listening)
		return pass_syn(context, visit, NO_RESULT);
	publish_queues(visit->load, &queues);
	if (queues.accept_queue_full && !queues.flow_exists)
		return drop(packet, DROP_ACCEPT_QUEUE_FULL);

	if (queues.max_pending)
		judge_fast_open(visit);
	limit_mss(packet, queues.user_mss);
	/* Such a socket answers by its own device, whatever the best route is. */
	if (queues.bound_to_device && packet->way.exit != EXIT_HERE)
		packet->way.exit = EXIT_BACK;
	if (!queues.flow_exists && repeats_declined(packet))
		return answer_for_kernel(context, visit, STATELESS_REASON_FAST_OPEN_LIMIT, NO_RESULT);
	if (has_valid_cookie(packet))
		return admit_kernel_fast_open(context, visit, &queues);

	/* Linux ignores Fast Open once its SYN queue is full, so half of that queue is always left empty. */
	bool crowded = queues.half_open >= MIN(visit->listener->pressure_half_open, queues.backlog / 2 + 1);
	enum stateless_reason reason = or_always(visit, flood_pressure(visit, crowded));
	/* Only the kernel can answer a repeated SYN, or one that reuses a flow in TIME-WAIT. */
	if (!reason || queues.flow_exists)
		return pass_syn(context, visit, result_without_cookie(packet));
	if (repeats_fast_open(packet))
		return drop(packet, DROP_REPEATED_SYN);
	return answer_for_kernel(context, visit, reason, result_without_cookie(packet));
}

static __noinline void note_kernel_reset(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	enum holding holding = kernel_holding(context, &packet->flow, packet->ipv6);
	if (holding != HOLDS_HANDSHAKE && holding != HOLDS_NOTHING)
		return;
	packet->now = precise_ms();
	hold_seats_after_reset(packet, source_bucket(visit), holding);
}
