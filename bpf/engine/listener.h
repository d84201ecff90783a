/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What reaches the engine: SYNs that it has room for, and segments that carry a valid cookie. */
#pragma once

#include "admission/repeated_syns.h"
#include "cookies/handovers.h"
#include "cookies/tcpct.h"
#include "engine/delivery.h"
#include "kernel/sockets.h"
#include "replies/reset.h"
#include "replies/syn_ack.h"

/* How long the engine may take to publish a flow. */
#define FOLLOWER_MS 2000

/* A connection from before the agent started, or from before its listener changed mode. */
static __always_inline bool kernel_has_connection(struct xdp_md *context, const struct packet *packet)
{
	return kernel_holding(context, &packet->flow, packet->ipv6) > HOLDS_TIME_WAIT;
}

static __noinline int hand_off_syn(struct xdp_md *context, const struct visit *visit, enum verdict_kind kind)
{
	int action = deliver(context, visit->packet, kind);
	if (action != XDP_DROP)
		visit->counters->syns[ANSWERED_BY_ENGINE]++;
	return action;
}

/* A flow of the engine's would hide the kernel's connection, so a SYN must not make one over it. */
static __noinline int hand_off_new_syn(struct xdp_md *context, const struct visit *visit, enum verdict_kind kind)
{
	if (!kernel_has_connection(context, visit->packet))
		return hand_off_syn(context, visit, kind);
	visit->counters->syns[ANSWERED_BY_KERNEL]++;
	return XDP_PASS;
}

/* Completes the verdict of a SYN that has its Fast Open cookie judged. */
static __noinline void describe_syn(const struct visit *visit)
{
	struct packet *packet = visit->packet;
	if (listener_has(visit, LISTENER_COOKIELESS) && packet->data_bytes && !has_valid_cookie(packet))
		packet->verdict.fast_open = FAST_OPEN_VERDICT_COOKIELESS;
	if (packet->verdict.fast_open != FAST_OPEN_VERDICT_NONE)
		packet->verdict.source_bucket = source_bucket(visit);
	if (listener_has(visit, LISTENER_TCPCT))
		packet->verdict.timestamp = precise_ms() + timestamp_offset(visit);
}

/* The limit that a fast open would break (RFC 7413 section 4.2), or NO_RESULT. */
static __always_inline __u32 broken_limit(const struct visit *visit)
{
	__u32 bucket = visit->packet->verdict.source_bucket % SOURCE_BUCKETS;
	if (visit->load->pending >= (__s64)visit->listener->max_pending)
		return FAST_OPEN_RESULT_OVER_LIMIT;
	if (visit->ledger->source_pending[bucket] >= (__s64)visit->listener->max_pending_per_source)
		return FAST_OPEN_RESULT_OVER_SOURCE_LIMIT;
	return NO_RESULT;
}

/* A valid cookie proves the source, so flood pressure does not apply. */
static __always_inline int admit_fast_open(struct xdp_md *context, const struct visit *visit)
{
	describe_syn(visit);
	__u32 limit = broken_limit(visit);
	if (limit != NO_RESULT)
		return answer_with_syn_cookie(context, visit, STATELESS_REASON_FAST_OPEN_LIMIT, limit);
	remember_passed_syn(visit->packet);
	return hand_off_new_syn(context, visit, VERDICT_KIND_SYN);
}

static __always_inline int admit_syn(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	bool fast_open = has_valid_cookie(packet) && packet->data_bytes;
	bool paused = visit->load->paused_by > 0;
	/* At max_connections the engine decides who gets in, and only for an ACK. So a cookie earns a SYN nothing. */
	if (fast_open && !paused && !is_full(visit))
		return admit_fast_open(context, visit);

	enum stateless_reason reason = or_always(visit, engine_pressure(visit));
	if (reason && repeats_passed_syn(packet))
		return drop(packet, DROP_REPEATED_SYN);
	__u32 setback = paused ? FAST_OPEN_RESULT_PAUSED : FAST_OPEN_RESULT_OVER_LIMIT;
	if (reason && !repeats_passed_syn_late(packet))
		return answer_with_syn_cookie(context, visit, reason, fast_open ? setback : result_without_cookie(packet));
	describe_syn(visit);
	return hand_off_new_syn(context, visit, VERDICT_KIND_SYN);
}

/* RFC 6013 section 6.2: the engine may answer the data, as long as that work stays bounded. */
static __always_inline int admit_tcpct_syn(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	struct syn_cookie cookie = make_tcpct_cookie(visit);
	if (packet->data_bytes && listener_has(visit, LISTENER_ACCELERATED_OPEN) &&
	    visit->load->transactions < (__s64)visit->listener->max_transactions && !engine_pressure(visit)) {
		packet->verdict.initial_sequence = cookie.sequence;
		packet->verdict.timestamp = cookie.timestamp;
		return hand_off_syn(context, visit, VERDICT_KIND_TCPCT_SYN);
	}
	return answer_with_tcpct_cookie(context, visit, cookie);
}

static __noinline int serve_engine_syn(struct xdp_md *context, const struct visit *visit, bool known_flow)
{
	struct packet *packet = visit->packet;
	if (listener_has(visit, LISTENER_TCPCT)) {
		if (!read_tcpct_options(context, packet))
			return drop(packet, DROP_TCPCT_BAD_OPTIONS);
		if (offers_tcpct(visit))
			return admit_tcpct_syn(context, visit);
		if (listener_has(visit, LISTENER_TCPCT_IN_ALWAYS))
			return drop(packet, DROP_TCPCT_REQUIRED);
	}

	judge_fast_open(visit);
	if (!known_flow)
		return admit_syn(context, visit);
	describe_syn(visit);
	return hand_off_syn(context, visit, VERDICT_KIND_SYN);
}

static __noinline int hand_off_verified(struct xdp_md *context, const struct visit *visit, bool tcpct)
{
	remember_handover(visit->packet);
	if (tcpct)
		visit->counters->events[XDP_EVENT_TCPCT_COOKIE_VERIFIED]++;
	else
		visit->counters->events[XDP_EVENT_SYN_COOKIE_VERIFIED]++;
	return deliver(context, visit->packet, tcpct ? VERDICT_KIND_TCPCT_ACK : VERDICT_KIND_COOKIE_ACK);
}

static __always_inline enum cookie_match match_issued_cookie(const struct visit *visit)
{
	if (!issued_lately(visit->load->last_syn_cookie, visit->packet->now))
		return COOKIE_WRONG;
	return match_syn_cookie(visit->packet, &visit->settings->syn_cookie_key, listener_has(visit, LISTENER_TCPCT), false);
}

/* Whether a SYN cookie alone may open a connection from this segment. */
static __always_inline bool is_plain(const struct visit *visit)
{
	const struct packet *packet = visit->packet;
	return !packet->options.tcpct_bytes && !packet->options.extended && !(packet->tcp.flags & TCP_RST) &&
	       !listener_has(visit, LISTENER_TCPCT_IN_ALWAYS);
}

/*
 * A segment of a flow that the engine holds, which it may start anew: with a Cookie-Pair (RFC 6013 section 4.4), or
 * because XDP and the engine each answered a copy of its SYN, and the client took XDP's answer.
 */
static __noinline int serve_known_segment(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	if (!listener_has(visit, LISTENER_TCPCT))
		ignore_tcpct(&packet->options);
	else if (read_tcpct_options(context, packet) && !is_empty_fin(packet) && verify_cookie_pair(visit))
		return hand_off_verified(context, visit, true);

	enum cookie_match match = packet->unproven && is_plain(visit) ? match_issued_cookie(visit) : COOKIE_WRONG;
	if (match == COOKIE_FIRST_SEGMENT)
		return hand_off_verified(context, visit, false);
	if (match == COOKIE_LATER_SEGMENT && !handed_over_within(packet, FOLLOWER_MS))
		return drop(packet, DROP_EARLY_SEGMENT);
	return deliver(context, packet, VERDICT_KIND_SEGMENT);
}

static __noinline int open_connection(struct xdp_md *context, const struct visit *visit, bool tcpct)
{
	if (tcpct && is_empty_fin(visit->packet))
		return drop(visit->packet, DROP_BAD_FLAGS);
	return hand_off_verified(context, visit, tcpct);
}

/* A segment other than a SYN, of a flow that the engine does not hold. */
static __noinline int serve_unknown_segment(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	struct options *options = &packet->options;
	enum holds holding = kernel_holding(context, &packet->flow, packet->ipv6);
	if (holding > HOLDS_TIME_WAIT)
		return XDP_PASS;
	if (source_is_denied(visit))
		return holding ? XDP_PASS : drop(packet, DROP_DENIED);

	if (!listener_has(visit, LISTENER_TCPCT))
		ignore_tcpct(options);
	else if (!read_tcpct_options(context, packet))
		return drop(packet, DROP_TCPCT_BAD_OPTIONS);
	if (verify_cookie_pair(visit))
		return open_connection(context, visit, true);

	enum cookie_match match = match_issued_cookie(visit);
	bool reset = packet->tcp.flags & TCP_RST;
	if (match == COOKIE_FIRST_SEGMENT && is_plain(visit))
		return open_connection(context, visit, false);
	bool failed_pair = match == COOKIE_FIRST_SEGMENT && options->tcpct_bytes && !reset;
	if (match != COOKIE_WRONG && !failed_pair && handed_over_within(packet, FOLLOWER_MS))
		return deliver(context, packet, VERDICT_KIND_FOLLOWER);
	if (holding)
		return XDP_PASS;

	/* RFC 6013 section 4.4 discards a failed ACK(SYN), while section 5.2 resets a FIN that outlived its flow. */
	bool late_fin = packet->tcp.flags & TCP_FIN && !(failed_pair && packet->data_bytes);
	if (options->tcpct_bytes && !late_fin && !(packet->tcp.flags & (TCP_SYN | TCP_RST)))
		return drop(packet, DROP_TCPCT_BAD_COOKIE);
	/* Its sender will repeat the first segment; a reset would end a connection that is about to open. */
	if (match == COOKIE_LATER_SEGMENT && !reset && !options->tcpct_bytes)
		return drop(packet, DROP_EARLY_SEGMENT);
	return refuse_segment(context, visit);
}
