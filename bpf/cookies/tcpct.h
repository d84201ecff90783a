/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The Responder's side of the TCPCT cookie exchange (RFC 6013). test/cookies/tcpct-cookie.ts is the twin. */
#pragma once

#include "replies/syn_ack.h"

/* An ACK(SYN) that echoes an older timestamp is a replay. It is also the most that `round_trip` can hold. */
#define TCPCT_EXCHANGE_MS 0xffff

/* Section 3 requires Timestamps, and sections 8.4 and 8.5 ignore a Cookie beside an authentication option. */
static __always_inline bool offers_tcpct(const struct visit *visit)
{
	const struct options *options = &visit->packet->options;
	return options->tcpct_bytes && options->timestamp_bytes && !options->authenticated && visit->settings->tcpct_live;
}

/* To a listener without TCPCT, its options are somebody else's experiment. */
static __always_inline void ignore_tcpct(struct options *options)
{
	options->extended = false;
	options->tcpct_bytes = 0;
}

/* Section 6.3 discards an ACK(SYN) like this. */
static __always_inline bool is_empty_fin(const struct packet *packet)
{
	return packet->tcp.flags & TCP_FIN && !packet->data_bytes;
}

/* Keeps as much of a cookie's second word as its size covers. */
static __always_inline __u64 trim(__u64 word, __u32 cookie_bytes)
{
	return cookie_bytes >= 16 ? word : word & ((1ULL << 8 * (cookie_bytes & 7)) - 1);
}

/*
 * Section 3.5.2. Leaves the Responder-Cookie, padded with zeros, in `packet->hash.digest`. `numbers` joins our
 * sequence and acknowledgment numbers as they stand after both SYNs. The lowest bit names the secret.
 */
VERIFIED_ALONE int responder_cookie(struct packet *packet, const struct settings *settings, __u32 selector,
				    __u64 numbers, __u32 timestamp)
{
	if (!packet || !settings)
		return 0;
	__u32 bytes = packet->options.tcpct_bytes;
	const __u64 *initiator = (__u64 *)option_at(packet, packet->options.tcpct_at);
	__u64 *words = hash_addresses(packet, 5 * sizeof(*words));
	words[0] = join(ports_of(packet), timestamp);
	words[1] = numbers;
	words[2] = bytes;
	words[3] = initiator[0];
	words[4] = trim(initiator[1], bytes);
	packet->hash.wide = true;
	siphash(&packet->hash, &settings->tcpct_secrets[selector & 1]);

	__u64 *cookie = packet->hash.digest;
	cookie[0] = (cookie[0] & ~1ULL) | (selector & 1);
	cookie[1] = trim(cookie[1], bytes);
	/* The Initiator would take its own cookie for a reflection. */
	if (cookie[0] == words[3] && cookie[1] == words[4])
		cookie[0] ^= 2;
	return 0;
}

/* One offset for all the connections of a flow, so that a new one's timestamps follow the last's (section 4.2). */
static __always_inline __u32 timestamp_offset(const struct visit *visit)
{
	return hash_flow(visit->packet, &visit->settings->hash_key, OPTION_TCPCT_COOKIE);
}

/*
 * Puts the Responder-Cookie in the verdict. The sequence number is a SYN cookie as well, so a client whose option was
 * another experiment's (RFC 6994) still completes a plain handshake.
 */
static __always_inline struct syn_cookie make_tcpct_cookie(const struct visit *visit)
{
	struct packet *packet = visit->packet;
	struct syn_cookie cookie = make_syn_cookie(visit, false);
	/* The engine goes on by the precise clock, so the coarse one could fall behind the last connection's. */
	cookie.timestamp = precise_ms() + timestamp_offset(visit);
	responder_cookie(packet, visit->settings, visit->settings->tcpct_issuing,
			 join(cookie.sequence + 1, sequence_of(packet) + 1), cookie.timestamp);
	__builtin_memcpy(packet->verdict.cookie, packet->hash.digest, sizeof(packet->verdict.cookie));
	return cookie;
}

static __always_inline int answer_with_tcpct_cookie(struct xdp_md *context, const struct visit *visit,
						    struct syn_cookie cookie)
{
	struct packet *packet = visit->packet;
	if (!checksums_are_good(context, packet, visit->settings->flags))
		return drop(packet, DROP_BAD_CHECKSUM);
	note_action(packet, TRACE_ACTION_TCPCT_COOKIE, STATELESS_REASON_NONE);
	visit->counters->events[XDP_EVENT_TCPCT_COOKIE_SENT]++;

	/* The cookie comes last, so that its padding reads as End of Option List. */
	begin_syn_ack(visit, 0, cookie);
	put_padded_option(&packet->reply, OPTION_TCPCT_COOKIE, 2 + packet->options.tcpct_bytes);
	for (int word = 0; word < MAX_TCPCT_COOKIE_BYTES / 4 && word * 4 < packet->options.tcpct_bytes; word++)
		put_bytes(&packet->reply, ((__be32 *)packet->verdict.cookie)[word]);
	secure_way(visit);
	return send_syn_ack(context, visit);
}

/* Section 4.4: whether this is an ACK(SYN) with a Cookie-Pair of ours. */
static __noinline bool verify_cookie_pair(const struct visit *visit)
{
	struct packet *packet = visit->packet;
	const struct options *options = &packet->options;
	__u32 bytes = options->tcpct_bytes;
	if (!bytes || !options->timestamp_bytes || (packet->tcp.flags & (TCP_SYN | TCP_RST | TCP_ACK)) != TCP_ACK)
		return false;

	const __u64 *presented = (__u64 *)option_at(packet, options->tcpct_at + bytes);
	__u32 selector = presented[0] & 1;
	if (!(visit->settings->tcpct_live >> selector & 1))
		return false;
	responder_cookie(packet, visit->settings, selector, join(acknowledgment_of(packet), sequence_of(packet)),
			 options->timestamp_echo);
	if ((packet->hash.digest[0] ^ presented[0]) | (packet->hash.digest[1] ^ trim(presented[1], bytes)))
		return false;

	__u32 round_trip = precise_ms() + timestamp_offset(visit) - options->timestamp_echo;
	if (round_trip > TCPCT_EXCHANGE_MS)
		return false;
	packet->verdict.round_trip = round_trip;
	if (!visit->ledger->tcpct_verified[selector])
		visit->ledger->tcpct_verified[selector] = 1;
	return true;
}
