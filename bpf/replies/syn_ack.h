/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The stateless SYN-ACK. */
#pragma once

#include "admission/precedent.h"
#include "cookies/fast_open.h"
#include "cookies/syn_cookie.h"
#include "replies/mss.h"

/* Starts a SYN-ACK that agrees to `packet->options`. It never acknowledges data. */
static __always_inline void begin_syn_ack(const struct visit *visit, __u8 flags, struct syn_cookie cookie)
{
	struct packet *packet = visit->packet;
	const struct options *options = &packet->options;
	struct reply *reply = &packet->reply;

	begin_reply(packet, TCP_SYN | TCP_ACK | flags, cookie.sequence, sequence_of(packet) + 1);
	reply->window = cookie.window;
	put_word(reply, OPTION_MSS << 24 | 4 << 16 | own_mss(visit));
	if (options->timestamp_bytes) {
		if (options->sack)
			put_word(reply, OPTION_SACK_PERMITTED << 24 | 2 << 16 | OPTION_TIMESTAMPS << 8 | 10);
		else
			put_padded_option(reply, OPTION_TIMESTAMPS, 10);
		put_word(reply, cookie.timestamp);
		put_word(reply, options->timestamp);
	} else if (options->sack) {
		put_padded_option(reply, OPTION_SACK_PERMITTED, 2);
	}
	if (options->window_scale != NO_WINDOW_SCALE)
		put_word(reply, OPTION_NOP << 24 | OPTION_WINDOW_SCALE << 16 | 3 << 8 | cookie.window_scale);
}

/* The way must have been secured, unless it follows a precedent. */
static __always_inline int send_syn_ack(struct xdp_md *context, const struct visit *visit)
{
	int action = send_reply(context, visit->packet, visit->packet->reply.option_words);
	if (action != XDP_DROP)
		visit->counters->syns[ANSWERED_BY_XDP]++;
	return action;
}

/* RFC 3168 section 6.1.1. The agreement is recorded in the timestamp, so it needs one. */
static __always_inline bool asks_for_ecn(const struct packet *packet)
{
	return (packet->tcp.flags & (TCP_ECE | TCP_CWR)) == (TCP_ECE | TCP_CWR) && packet->options.timestamp_bytes;
}

/* Leaves in the packet only the options that the connection will have. Returns whether it has ECN. */
static __always_inline bool apply_terms(struct packet *packet, const struct terms *terms)
{
	struct options *options = &packet->options;
	limit_mss(packet, terms->mss);
	packet->way.hop_limit = terms->hop_limit;
	packet->way.tos = terms->tos | (packet->tos & terms->reflected_tos);
	if (!terms->timestamps)
		options->timestamp_bytes = 0;
	if (!terms->sack)
		options->sack = false;
	if (!terms->window_scaling)
		options->window_scale = NO_WINDOW_SCALE;
	return terms->ecn && asks_for_ecn(packet);
}

/* The same in a function of its own, so that its branches do not multiply those that follow. */
VERIFIED_ALONE int agree_to(struct packet *packet, const struct terms *terms)
{
	return packet && terms && apply_terms(packet, terms);
}

/* `result` is the enum fast_open_result to count, or NO_RESULT. */
static __always_inline int send_syn_cookie(struct xdp_md *context, const struct visit *visit, struct syn_cookie cookie,
					   const struct terms *terms, bool ecn, enum stateless_reason reason, __u32 result)
{
	struct packet *packet = visit->packet;
	cookie.window = terms->window;
	cookie.window_scale = terms->window_scale;
	note_action(packet, TRACE_ACTION_SYN_COOKIE, reason);
	count_fast_open(visit, result);
	begin_syn_ack(visit, ecn ? TCP_ECE : 0, cookie);
	if (packet->verdict.flags & VERDICT_HAS_COOKIE)
		put_fast_open_cookie(packet);
	return send_syn_ack(context, visit);
}

static __always_inline int answer_with_syn_cookie(struct xdp_md *context, const struct visit *visit,
					     enum stateless_reason reason, __u32 result)
{
	struct packet *packet = visit->packet;
	if (!checksums_are_good(context, packet, visit->settings->flags))
		return drop(packet, DROP_BAD_CHECKSUM);
	struct terms terms = {
		.mss = visit->listener->mss,
		.window = STATELESS_WINDOW,
		.window_scale = OUR_WINDOW_SCALE,
		.hop_limit = packet->way.hop_limit,
		.timestamps = true,
		.sack = true,
		.window_scaling = true,
		.ecn = true,
		.fast_open = true,
	};
	note_precedent(context, visit, &terms, reason);
	secure_way(visit);
	bool ecn = apply_terms(packet, &terms);
	return send_syn_cookie(context, visit, make_syn_cookie(visit, ecn), &terms, ecn, reason, result);
}
