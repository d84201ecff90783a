/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Answers a segment of a connection that nobody holds, so that its sender does not hang. */
#pragma once

#include "admission/listeners.h"
#include "admission/pressure.h"
#include "replies/reply.h"

#define RESETS_PER_SECOND 1000

static struct rate reset_rates[MAX_LISTENERS];

/* Appends `bytes` of the request's options, a multiple of four. */
VERIFIED_ALONE int copy_option_bytes(struct packet *packet, __u32 at, __u32 bytes)
{
	for (__u32 done = 0; packet && done < 2 * MAX_TCPCT_COOKIE_BYTES && done < bytes; done += 4)
		put_bytes(&packet->reply, *(__be32 *)option_at(packet, at + done));
	return 0;
}

/* The request's timestamps change places, so that the reset passes the sender's checks on both. */
static __always_inline void mirror_timestamps(struct packet *packet)
{
	const struct options *options = &packet->options;
	copy_option_bytes(packet, options->timestamps_at + options->timestamp_bytes, options->timestamp_bytes);
	copy_option_bytes(packet, options->timestamps_at, options->timestamp_bytes);
}

static __always_inline void copy_cookie_pair(struct packet *packet)
{
	__u32 bytes = 2 * packet->options.tcpct_bytes;
	if (!bytes)
		return;
	put_padded_option(&packet->reply, OPTION_TCPCT_COOKIE, 2 + bytes);
	copy_option_bytes(packet, packet->options.tcpct_at, bytes);
}

/* RFC 6013 section 7. A Cookie-Pair goes in a header extension. Returns the words of the standard header. */
static __always_inline __u32 put_reset_options(struct packet *packet)
{
	const struct options *options = &packet->options;
	struct reply *reply = &packet->reply;
	if (!options->timestamp_bytes) {
		copy_cookie_pair(packet);
		return reply->option_words;
	}
	if (!options->extended && !options->tcpct_bytes) {
		put_padded_option(reply, OPTION_TIMESTAMPS, 10);
		mirror_timestamps(packet);
		return reply->option_words;
	}

	__builtin_memset(reply->options, OPTION_END, sizeof(reply->options));
	reply->option_words = 1;
	mirror_timestamps(packet);
	copy_cookie_pair(packet);
	__u32 extend = MAX(reply->option_words - 1, MIN_EXTENSION_WORDS);
	reply->options[0] = bpf_htonl((__u32)OPTION_EXPERIMENT << 24 | 4 << 16 | extend << 8 | options->timestamp_bytes / 4);
	reply->option_words = 1 + extend;
	return 1;
}

/* RFC 9293 section 3.10.7.2: a listener resets what carries an ACK, and drops the rest. */
static __noinline int refuse_segment(struct xdp_md *context, const struct visit *visit)
{
	struct packet *packet = visit->packet;
	if (packet->tcp.flags & TCP_RST)
		return drop(packet, DROP_STRAY_RESET);
	if (!(packet->tcp.flags & TCP_ACK))
		return drop(packet, DROP_BAD_FLAGS);
	if (exceeds_rate(&reset_rates[visit->slot % MAX_LISTENERS], packet->now, RESETS_PER_SECOND))
		return drop(packet, DROP_RESET_LIMIT);
	if (!checksums_are_good(context, packet, visit->settings->flags))
		return drop(packet, DROP_BAD_CHECKSUM);

	/* In a SYN-ACK the option is a Cookie, which is never copied. */
	if (packet->tcp.flags & TCP_SYN)
		packet->options.tcpct_bytes = 0;
	note_action(packet, TRACE_ACTION_RESET, STATELESS_REASON_NONE);
	begin_reply(packet, TCP_RST, acknowledgment_of(packet), 0);
	secure_way(visit);
	int action = send_reply(context, packet, put_reset_options(packet));
	if (action != XDP_DROP)
		visit->counters->events[XDP_EVENT_RESET_SENT]++;
	return action;
}
