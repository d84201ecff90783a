/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Answers a flood's SYN by its precedent. It asks only what depends on the sender, and has only one outcome: a SYN
 * that needs any other takes the long path from its start, with the frame untouched.
 */
#pragma once

#include "admission/listeners.h"
#include "admission/repeated_syns.h"
#include "engine/flows.h"
#include "kernel/exemptions.h"
#include "kernel/learned_mtus.h"
#include "kernel/sockets.h"
#include "kernel/used_flows.h"
#include "kernel/welcome.h"
#include "replies/syn_ack.h"

#define TAKES_LONG_PATH -1

static __always_inline bool may_take_short_path(const struct visit *visit)
{
	return visit->packet->precedent.generation == visit->settings->generation &&
	       (visit->packet->tcp.flags & ~(TCP_ECE | TCP_CWR)) == TCP_SYN && !visit->ledger->trace_every;
}

/* The look-up stays, though it misses the cache: no ACK could make a connection of a flow that the kernel holds. */
static __always_inline bool is_new_to_kernel(struct xdp_md *context, const struct visit *visit)
{
	const struct packet *packet = visit->packet;
	if (repeats_declined(packet) || sparing_of(visit) || source_is_barred(visit) || reuses_flow(visit))
		return false;
	struct bpf_sock *socket = find_socket(context, &packet->flow, packet->ipv6);
	if (!socket)
		return false;
	bool listening = socket->state == BPF_TCP_LISTEN;
	bpf_sk_release(socket);
	return listening;
}

/* Reads the options, and says whether they ask for no more than a SYN cookie and a Fast Open cookie. */
static __always_inline bool proves_nothing(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	read_options(packet, FRAME_OF(context));
	if (packet->options.tcpct_count | packet->options.authenticated)
		return false;
	packet->verdict.fast_open = FAST_OPEN_VERDICT_NONE;
	packet->verdict.flags = 0;
	if (packet->precedent.terms.fast_open)
		judge_fast_open(visit);
	return !has_valid_cookie(packet);
}

/* The options must have been read. Ask this last, since it notes a first try. */
static __always_inline bool needs_more_than_cookie(const struct visit *visit)
{
	return has_narrow_path(visit->packet) ||
	       (visit->ledger->egress.state == EGRESS_STATE_SKIPPED && recall_try(visit->packet, true));
}

VERIFIED_ALONE int take_short_path(struct xdp_md *context)
{
	struct visit resumed, *visit = &resumed;
	if (!find_maps(visit))
		return TAKES_LONG_PATH;
	struct packet *packet = visit->packet;
	struct precedent *precedent = &packet->precedent;
	if (precedent->generation != visit->settings->generation || !matches_precedent(context, packet) ||
	    !enter_slot(visit, precedent->slot))
		return TAKES_LONG_PATH;
	if (check_lengths(packet) != NO_DROP || has_bad_source(packet) || source_is_denied(visit) ||
	    is_standby(context, visit) || find_flow(visit) || may_repeat_passed_syn(packet) ||
	    (listener_has(visit, LISTENER_KERNEL) && !is_new_to_kernel(context, visit)))
		return TAKES_LONG_PATH;
	if (!proves_nothing(context, visit) || !checksums_are_good(context, packet, visit->settings->flags))
		return TAKES_LONG_PATH;
	enum stateless_reason pressure = flood_pressure(visit, false);
	if (!pressure || (listener_has(visit, LISTENER_KERNEL) && needs_more_than_cookie(visit)))
		return TAKES_LONG_PATH;

	heed_learned_mtu(visit);
	bool ecn = apply_terms(packet, &precedent->terms);
	return send_syn_cookie(context, visit, make_syn_cookie(visit, ecn), &precedent->terms, ecn, pressure,
			       result_without_cookie(packet));
}
