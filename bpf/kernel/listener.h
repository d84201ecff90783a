/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Keeps the queues of a listening socket in the kernel short, so that it goes on taking Fast Open data. */
#pragma once

#include "admission/listeners.h"
#include "admission/pressure.h"
#include "admission/repeated_syns.h"
#include "hooks.h"
#include "kernel/egress.h"
#include "kernel/exemptions.h"
#include "kernel/fast_opens.h"
#include "kernel/groups.h"
#include "kernel/guards.h"
#include "kernel/learned_mtus.h"
#include "kernel/linux_cookie.h"
#include "kernel/used_flows.h"
#include "kernel/watches.h"
#include "kernel/welcome.h"
#include "replies/syn_ack.h"
#include "routing/senders.h"

/* For a SYN whose data the guards have seen, or that the kernel will not take. */
static __always_inline int leave_to_kernel(const struct visit *visit, __u32 result)
{
	/* Where every SYN goes there, a flood would only push out the flows of other addresses. */
	if (visit->ledger->closed_flow_ms && !address_is_ceded(visit))
		note_tried_flow();
	note_action(visit->packet, TRACE_ACTION_KERNEL, STATELESS_REASON_NONE);
	count_fast_open(visit, result);
	visit->counters->syns[ANSWERED_BY_KERNEL]++;
	return XDP_PASS;
}

static __noinline int pass_syn(struct xdp_md *context, const struct visit *visit, __u32 result)
{
	return leave_to_kernel(visit, guard_syn_data(context, visit, result));
}

/* An ordinary handshake with the kernel, whatever cookie the SYN has. */
static __noinline int pass_as_plain(struct xdp_md *context, const struct visit *visit, __u32 result)
{
	if (visit->packet->options.fast_open_bytes == FAST_OPEN_COOKIE_BYTES)
		spoil_cookie(context, visit->packet);
	return leave_to_kernel(visit, result);
}

/* For a SYN that XDP can never answer. A flood of these fills the queue as it would without us, and the agent says so. */
static __always_inline void note_overrun(const struct visit *visit, const struct server *server)
{
	if (server->half_open >= server->backlog)
		note_time(&visit->load->last_overrun, visit->packet->now);
}

/* Sets `packet->terms`. */
VERIFIED_ALONE int find_terms(const struct server *server)
{
	struct visit resumed, *visit = &resumed;
	if (!server || !resume_visit(visit))
		return 0;
	__u32 route_window = visit->packet->way.window;
	/* The TC program looks up no route, and must arrive at the same scale. */
	__u32 scaling_window = server->needs_linux_cookie ? route_window : 0;
	visit->packet->terms = (struct terms){
		.mss = at_most(at_most(server->user_mss ?: 0xffff, visit->listener->mss), visit->load->firewall_mss),
		.window = first_window(&server->room, route_window),
		.window_scale = own_window_scale(&server->room, visit->ledger->largest_receive_buffer, scaling_window),
		.hop_limit = hop_limit_of(server, &visit->packet->way),
		.tos = server->reflects_tos ? 0 : server->tos,
		.reflected_tos = server->reflects_tos ? DSCP_MASK : 0,
		.timestamps = server->timestamps,
		.sack = server->sack,
		.window_scaling = server->window_scaling,
		.ecn = server->ecn,
		.fast_open = server->max_pending,
	};
	return 0;
}

static __always_inline bool awaits_priming(const struct visit *visit, const struct server *server)
{
	return server->needs_linux_cookie && !takes_linux_cookie(server, visit->ledger);
}

/* False if the answer cannot leave as the kernel's own would. */
static __always_inline bool secure_way_of(struct xdp_md *context, const struct visit *visit, const struct server *server)
{
	struct packet *packet = visit->packet;
	if (!find_way_of(context, packet, &server->sender))
		return false;
	/* In a tunnel of the other IP version, TC would give the connection the outer header's. */
	if (packet->quirks & QUIRK_FOR_KERNEL || packet->way.flags & HOP_IN_IPSEC ||
	    (is_wrapped(packet) && packet->tunnel.changes_family)) {
		note_overrun(visit, server);
		return false;
	}
	if (packet->way.flags & (HOP_OF_SENDER | HOP_HAS_MARKED_RIVAL) && only_kernel_can_route(context)) {
		note_time(&visit->load->last_unknown_way, packet->now);
		return false;
	}
	return secure_way(visit) && (visit->ledger->egress.state == EGRESS_STATE_ABSENT || secure_egress());
}

/*
 * The kernel has the last word on a second try, in case the ban has just been lifted. A request whose SYN-ACK is dropped
 * lasts only a second, so these may go past the reserve. A full queue has nothing left to lose.
 */
static __always_inline int turn_away(struct xdp_md *context, const struct visit *visit, const struct server *server, __u32 result)
{
	bool is_repeat = recall_try(visit->packet, true);
	bool may_be_free = is_repeat || bpf_ntohs(visit->packet->flow.remote_port) < LEAST_CLIENT_PORT;
	__u32 spare = is_repeat ? server->backlog / 64 + 1 : ordinary_spare(server);
	if (may_be_free && (server->half_open >= server->backlog || take_place(server, spare)))
		return pass_as_plain(context, visit, result);
	return drop(visit->packet, DROP_BARRED);
}

/* Above any action. */
#define GETS_COOKIE 0x100
#define WAS_ANNEXED 0x200
#define REUSES_FLOW 0x400

/* Returns an action, or GETS_COOKIE with what that must heed. */
static __noinline int divert_syn(struct xdp_md *context, const struct visit *visit, const struct server *server,
				 enum stateless_reason reason, __u32 result)
{
	struct packet *packet = visit->packet;
	if (source_is_barred(visit))
		return turn_away(context, visit, server, result);
	if (!server->syn_cookies || awaits_priming(visit, server) || (server->steered && visit->load->last_mixed_group) ||
	    !secure_way_of(context, visit, server))
		return pass_as_plain(context, visit, result);
	bool was_annexed = is_annexed(visit);
	enum sparing sparing = sparing_of(visit);
	if (!was_annexed && sparing && take_reserved_place(visit, server)) {
		if (sparing == SPARING_ON_TRIAL)
			begin_watch(context, packet, watches_of(visit), WATCH_STAGE_OFFERED, PROOF_SURE);
		return pass_as_plain(context, visit, result);
	}
	bool reused = reuses_flow(visit);
	bool may_go_first = reason != STATELESS_REASON_FAST_OPEN_LIMIT;
	enum welcome welcome = was_annexed ? WELCOME_COOKIE : welcome_syn(visit, server, may_go_first, reused);
	if (welcome == WELCOME_LATER)
		return drop(packet, DROP_DEFERRED_SYN);
	if (welcome == WELCOME_PLACE) {
		/* A copy right behind it may find no place, and must get no cookie. */
		if (is_crowded(visit, server))
			remember_passed_syn(packet);
		return has_valid_cookie(packet) ? pass_as_plain(context, visit, result) : pass_syn(context, visit, result);
	}
	/* The checksum of a fragment's segment cannot be known. A wrong one gets a SYN-ACK that nobody takes. */
	if (!is_partial(packet) && !checksums_are_good(context, packet, visit->settings->flags))
		return drop(packet, DROP_BAD_CHECKSUM);
	if (reused && !courier_may_reopen()) {
		visit->counters->events[XDP_EVENT_ROUTE_NOT_TAKEN]++;
		take_place(server, 0);
		return pass_as_plain(context, visit, result);
	}
	return GETS_COOKIE | was_annexed * WAS_ANNEXED | reused * REUSES_FLOW;
}

/* Apart from `divert_syn`, since the verifier of Linux 6.1 gives up on the product of their branches. */
VERIFIED_ALONE int send_cookie_for_kernel(struct xdp_md *context, const struct server *server, enum stateless_reason reason,
					  __u32 result, __u32 findings)
{
	struct visit resumed, *visit = &resumed;
	if (!server || !resume_visit(visit))
		return XDP_PASS;
	struct packet *packet = visit->packet;
	bool was_annexed = findings & WAS_ANNEXED;
	if (visit->ledger->egress.state == EGRESS_STATE_SKIPPED)
		note_first_try(packet);
	bool annexed = !was_annexed && listener_has(visit, LISTENER_FILLS_QUEUE) && enter_annex(server, ANNEX_REPEATS);
	struct terms *terms = &packet->terms;
	if (!server->needs_linux_cookie) {
		/* In a group, the next SYN may be for another socket, with queues and options of its own. */
		bool alike = server->group_size == 1 && !server->own_key_count && !needs_every_syn(visit, server);
		/* And while the annex may have room, it must be asked. */
		if (alike && !annexed && !was_annexed)
			note_precedent(context, visit, terms, reason);
	} else if (!terms->timestamps || !packet->options.timestamp_bytes || visit->load->firewall_strips_timestamps) {
		terms->timestamps = terms->sack = terms->window_scaling = false; /* Linux's cookie keeps those two in the first */
	}
	heed_learned_mtu(visit);
	bool ecn = agree_to(packet, terms);
	struct syn_cookie cookie;
	if (server->needs_linux_cookie) {
		note_time(&visit->load->last_syn_cookie, packet->now);
		note_time(&visit->load->last_linux_cookie, packet->now);
		cookie = make_linux_cookie(packet, ecn);
		remember_cookie(packet, cookie.sequence);
	} else {
		note_time(&visit->ledger->last_kernel_cookie, packet->now);
		cookie = make_syn_cookie(visit, ecn);
	}
	if (annexed)
		annex_syn(server, terms, cookie.sequence, cookie.timestamp);
	packet->reopens = findings & REUSES_FLOW;
	if (packet->reopens && skips_egress(&packet->way))
		leave_to_courier(&packet->way);
	int action = send_syn_cookie(context, visit, cookie, terms, ecn, reason, result);
	packet->reopens = false;
	return action;
}

static __always_inline int answer_for_kernel(struct xdp_md *context, const struct visit *visit, const struct server *server,
					     enum stateless_reason reason, __u32 result)
{
	int outcome = divert_syn(context, visit, server, reason, result);
	if (!(outcome & GETS_COOKIE))
		return outcome;
	find_terms(server);
	return send_cookie_for_kernel(context, server, reason, result, outcome);
}

/* The limit that a fast open would break, or NO_RESULT once it has a seat. */
static __always_inline __u32 reserve_fast_open(struct xdp_md *context, const struct visit *visit,
					       const struct server *server)
{
	__u32 max_pending = MIN(share_of(server, visit->listener->max_pending), server->max_pending);
	if (server->pending >= max_pending && !server->can_reclaim)
		return FAST_OPEN_RESULT_OVER_LIMIT;
	/* However short the application's queue, one source gets a quarter of it at most. */
	__u32 share = MIN(visit->listener->max_pending_per_source, (server->max_pending + 3) / 4);
	__u32 first = source_bucket(visit);
	visit->packet->now = precise_ms();
	return take_seat(context, visit->packet, first, share) ? NO_RESULT : FAST_OPEN_RESULT_OVER_SOURCE_LIMIT;
}

static __always_inline int admit_kernel_fast_open(struct xdp_md *context, const struct visit *visit,
						  const struct server *server)
{
	struct packet *packet = visit->packet;
	__u32 limit = reserve_fast_open(context, visit, server);
	__u32 setback = limit == NO_RESULT ? refuse_syn_data(context, visit) : limit;
	if (setback == NO_RESULT) {
		bool current = packet->verdict.fast_open == FAST_OPEN_VERDICT_VALID;
		__u32 accepted = current ? FAST_OPEN_RESULT_ACCEPTED : FAST_OPEN_RESULT_ACCEPTED_OTHER_KEY;
		remember_passed_syn(packet);
		return leave_to_kernel(visit, packet->data_bytes ? accepted : NO_RESULT);
	}
	if (limit != NO_RESULT)
		remember_fallback(visit);
	/* The kernel may not have seen the first yet, and a cookie would overtake its answer. */
	if (!server->flow_exists && follows_its_twin(packet))
		return pass_as_plain(context, visit, setback);
	/* It becomes an ordinary handshake, and needs a place in the SYN queue like any other. */
	if ((limit == NO_RESULT || fills_queue(visit, server)) &&
	    (server->flow_exists || (!was_declined(packet) && take_ordinary_place(server)))) {
		remember_passed_syn(packet);
		return pass_as_plain(context, visit, setback);
	}
	/* A stateless handshake cannot replace a socket. The client repeats its SYN without the cookie. */
	if (server->flow_exists)
		return drop(packet, DROP_FAST_OPEN_LIMIT);
	remember_declined(packet);
	return answer_for_kernel(context, visit, server, STATELESS_REASON_FAST_OPEN_LIMIT, setback);
}

/* Only the kernel can sign the answer, and it keeps nothing for a signature or an MPTCP token that is wrong. */
static __always_inline bool needs_kernel_keys(const struct packet *packet, const struct server *server)
{
	return (packet->options.authenticated && server->signs) || (packet->options.joins && server->multipath);
}

VERIFIED_ALONE int serve_kernel_syn(struct xdp_md *context)
{
	struct visit resumed, *visit = &resumed;
	/* A reload may have removed the listener just now. */
	if (!resume_visit(visit) || !listener_has(visit, LISTENER_KERNEL))
		return XDP_PASS;
	struct packet *packet = visit->packet;
	const struct server *server = find_server(context, visit);
	if (!server || needs_kernel_keys(packet, server))
		return pass_syn(context, visit, NO_RESULT);
	if (server->max_pending && !server->own_key_count)
		judge_fast_open(visit);
	else if (server->max_pending && asks_for_fast_open(visit))
		packet->verdict.fast_open = judge_own_cookie(packet, server->own_key_count);
	/* Of a cluster that shares a MAC address, only each host's own rules know which is meant. */
	bool for_group = is_for_group(FRAME_OF(context));
	if (for_group)
		note_time(&visit->load->last_group_syn, packet->now);
	bool for_other = is_for_other_host(context);
	if (for_other)
		note_overrun(visit, server);
	/* The SYN may not even be for this socket, so its queues bound nothing. */
	if (for_group || for_other || address_is_ceded(visit)) {
		flood_pressure(visit, is_crowded(visit, server));
		return pass_syn(context, visit, NO_RESULT);
	}
	if (awaits_priming(visit, server) && !visit->load->wants_priming) {
		visit->load->wants_priming = true;
		call_agent(context, packet, true);
	}
	if (server->half_open >= server->backlog && pressure_left(visit))
		note_time(&visit->load->last_full_queue, packet->now);
	if (server->accept_queue_full && !server->flow_exists)
		return drop(packet, DROP_ACCEPT_QUEUE_FULL);
	if (server->steered && differs_from_last_member(packet, server))
		note_time(&visit->load->last_mixed_group, packet->now);
	if (!server->flow_exists && repeats_declined(packet))
		return answer_for_kernel(context, visit, server, STATELESS_REASON_FAST_OPEN_LIMIT, NO_RESULT);
	if (has_valid_cookie(packet))
		return admit_kernel_fast_open(context, visit, server);

	enum stateless_reason pressure = flood_pressure(visit, is_crowded(visit, server));
	/* A flood that leaves the SYN queue empty does not end at this socket: the host sends its SYNs elsewhere. */
	enum stateless_reason reason = or_always(visit, server->half_open || server->steered ? pressure : STATELESS_REASON_NONE);
	if (!reason && is_annexed(visit))
		reason = STATELESS_REASON_HALF_OPEN;
	/* Only the kernel can answer a repeated SYN, or one that reuses a flow in TIME-WAIT. */
	if (server->flow_exists || (!reason && take_place(server, 0)))
		return pass_syn(context, visit, result_without_cookie(packet));
	if (repeats_passed_syn(packet))
		return drop(packet, DROP_REPEATED_SYN);
	return answer_for_kernel(context, visit, server, reason, result_without_cookie(packet));
}
