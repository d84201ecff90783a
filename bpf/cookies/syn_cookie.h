/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* SYN cookies. docs/internals/xdp.md gives the format; test/cookies/syn-cookie.ts is the twin. */
#pragma once

#include "cookies/siphash.h"

#define MAC_MASK ((1 << SYN_COOKIE_MAC_BITS) - 1)
#define SYN_COOKIE_LIFETIME_MS (2 << SYN_COOKIE_TICK_SHIFT)

/* The nine bits above the MAC. */
#define TERMS_WINDOW_SCALE 0x0f
#define TERMS_SACK 0x10
#define TERMS_MSS_SHIFT 5
#define TERMS_TICK_SHIFT 8
/* In the hashed message. Without it, the cookies of an agent that is being upgraded would be refused. */
#define ALWAYS_SET 0x100

/* Added to the timestamp of a SYN-ACK that agrees to ECN. */
#define TIMESTAMP_ECN (1U << 31)

enum cookie_match {
	COOKIE_WRONG,
	COOKIE_FIRST_SEGMENT,
	/* The right cookie on a segment that starts later in the stream, or by chance a stray one. */
	COOKIE_LATER_SEGMENT,
};

struct syn_cookie {
	__u32 sequence;
	__u32 timestamp;
	__u16 window;
	__u8 window_scale; /* ours, if the client has one */
};

static const __u16 cookie_mss[] SEC(".rodata") = { SYN_COOKIE_MSS };

static __always_inline __u32 mss_index(__u32 mss)
{
	__u32 index = ARRAY_SIZE(cookie_mss) - 1;
#pragma unroll
	while (index && cookie_mss[index] > mss)
		index--;
	return index;
}

/*
 * The low bits are the MAC, and the high half hides our clock in the timestamp. As in Linux, the ACK alone says whether
 * there are timestamps: a firewall may have stripped the SYN-ACK's.
 */
static __always_inline __u64 cookie_hash(struct packet *packet, const struct sip_key *key, __u32 tick, __u32 terms)
{
	return hash_flow(packet, key, tick << 9 | ALWAYS_SET | (terms & 0xff));
}

static __always_inline __u32 default_mss(const struct packet *packet)
{
	return packet->ipv6 ? 1220 : 536;
}

/* Records `packet->options`, which must hold only what the SYN-ACK agrees to. */
static __always_inline struct syn_cookie make_syn_cookie(const struct visit *visit, bool ecn)
{
	struct packet *packet = visit->packet;
	const struct options *options = &packet->options;
	__u32 tick = packet->now >> SYN_COOKIE_TICK_SHIFT;
	__u32 terms = (tick & 1) << TERMS_TICK_SHIFT | mss_index(options->mss ?: default_mss(packet)) << TERMS_MSS_SHIFT |
		      options->sack * TERMS_SACK | options->window_scale;
	__u64 hash = cookie_hash(packet, &visit->settings->syn_cookie_key, tick, terms);

	note_time(&visit->load->last_syn_cookie, packet->now);
	return (struct syn_cookie){
		.sequence = (terms << SYN_COOKIE_MAC_BITS | ((hash + sequence_of(packet)) & MAC_MASK)) * SYN_COOKIE_SCRAMBLE,
		.timestamp = packet->now + (hash >> 32) + (ecn ? TIMESTAMP_ECN : 0),
		.window = STATELESS_WINDOW,
		.window_scale = OUR_WINDOW_SCALE,
	};
}

/* While no cookie is outstanding, a guess has nothing to hit. Another CPU's clock reading may be just ahead. */
static __always_inline bool issued_lately(__u32 last, __u32 now)
{
	return last && now + 1000 - last < SYN_COOKIE_LIFETIME_MS + 2000;
}

/*
 * Checks an ACK whose options have been read. For a first segment, fills in the verdict. `any_echo` is for a listener
 * whose SYN-ACKs may carry another timestamp than the cookie's. With `overdue` it looks for one that expired up to a lifetime ago.
 */
VERIFIED_ALONE int match_syn_cookie(struct packet *packet, const struct sip_key *key, __u32 any_echo, __u32 overdue)
{
	if (!packet || (packet->tcp.flags & (TCP_SYN | TCP_ACK)) != TCP_ACK)
		return COOKIE_WRONG;
	__u32 cookie = (acknowledgment_of(packet) - 1) * SYN_COOKIE_UNSCRAMBLE;
	__u32 terms = cookie >> SYN_COOKIE_MAC_BITS;
	__u32 extension = overdue * SYN_COOKIE_LIFETIME_MS;
	__u32 tick = (packet->now - extension) >> SYN_COOKIE_TICK_SHIFT;
	tick -= (tick ^ terms >> TERMS_TICK_SHIFT) & 1;
	__u64 hash = cookie_hash(packet, key, tick, terms);

	__u32 position = (hash + sequence_of(packet) - 1 - cookie) & MAC_MASK;
	if (position > STATELESS_WINDOW)
		return COOKIE_WRONG;
	/* The timestamp came from the coarse clock, so this errs only on the long side. */
	__u32 echo_age = precise_ms() + (hash >> 32) - packet->options.timestamp_echo;
	bool echoes = packet->options.timestamp_bytes && (echo_age & ~TIMESTAMP_ECN) < SYN_COOKIE_LIFETIME_MS + extension;
	if (position)
		return echoes || any_echo || !packet->options.timestamp_bytes ? COOKIE_LATER_SEGMENT : COOKIE_WRONG;

	struct verdict *verdict = &packet->verdict;
	verdict->mss = cookie_mss[terms >> TERMS_MSS_SHIFT & 7];
	verdict->window_scale = terms & TERMS_WINDOW_SCALE;
	verdict->flags = terms & TERMS_SACK ? VERDICT_SACK : 0;
	if (echoes) {
		verdict->round_trip = MIN(echo_age & ~TIMESTAMP_ECN, 0xffff);
		verdict->flags |= echo_age & TIMESTAMP_ECN ? VERDICT_ECN : 0;
	}
	return COOKIE_FIRST_SEGMENT;
}
