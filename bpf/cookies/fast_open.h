/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Fast Open cookies (RFC 7413 section 4.1.2), the same as Linux makes. test/cookies/fast-open-cookie.ts is the twin. */
#pragma once

#include "cookies/siphash.h"
#include "replies/reply.h"

#define FAST_OPEN_COOKIE_BYTES 8
/* Linux holds a primary key and a backup. */
#define KERNEL_FAST_OPEN_KEYS 2

static __always_inline void offer_cookie(struct verdict *verdict, __u64 cookie)
{
	*(__u64 *)verdict->cookie = cookie;
	verdict->flags |= VERDICT_HAS_COOKIE;
}

/* Judges the SYN's option, and puts the cookie to send, if any, in the verdict. `newer` has a bit for each key. */
static __always_inline int judge_by_keys(struct packet *packet, const struct sip_key *keys, __u32 count, __u32 most,
					 __u32 newer)
{
	struct hash *hash = &packet->hash;
	__u64 presented = *(__u64 *)option_at(packet, packet->options.fast_open_at);
	bool could_be_ours = packet->options.fast_open_bytes == FAST_OPEN_COOKIE_BYTES;

	hash_addresses(packet, 0);
	siphash(hash, &keys[0]);
	if (could_be_ours && presented == hash->digest[0])
		return FAST_OPEN_VERDICT_VALID;
	offer_cookie(&packet->verdict, hash->digest[0]);
	if (!could_be_ours)
		return packet->options.fast_open_bytes ? FAST_OPEN_VERDICT_INVALID : FAST_OPEN_VERDICT_REQUESTED;

	for (__u64 key = 1; key < most && key < count; key++) {
		siphash(hash, &keys[key]);
		if (presented != hash->digest[0])
			continue;
		/* Trading a later epoch's cookie for ours would shorten its life on the host that issued it. */
		if (newer >> key & 1)
			offer_cookie(&packet->verdict, presented);
		return FAST_OPEN_VERDICT_VALID_OTHER_KEY;
	}
	return FAST_OPEN_VERDICT_INVALID;
}

/* Against the first `keys` of the agent's keys. */
VERIFIED_ALONE int judge_cookie(struct packet *packet, const struct settings *settings, __u32 keys)
{
	if (!packet || !settings || !keys)
		return FAST_OPEN_VERDICT_NONE;
	return judge_by_keys(packet, settings->fast_open_keys, keys, MAX_FAST_OPEN_KEYS, settings->newer_fast_open_keys);
}

/* Against those of the kernel's listening socket. */
VERIFIED_ALONE int judge_own_cookie(struct packet *packet, __u32 keys)
{
	return packet ? judge_by_keys(packet, packet->own_keys, keys, KERNEL_FAST_OPEN_KEYS, 0) : FAST_OPEN_VERDICT_NONE;
}

static __always_inline bool asks_for_fast_open(const struct visit *visit)
{
	return listener_has(visit, LISTENER_FAST_OPEN) && visit->packet->options.fast_open_kind;
}

static __always_inline void judge_fast_open(const struct visit *visit)
{
	if (!asks_for_fast_open(visit))
		return;
	__u32 keys = visit->settings->fast_open_key_count;
	if (listener_has(visit, LISTENER_KERNEL))
		keys = MIN(keys, KERNEL_FAST_OPEN_KEYS);
	visit->packet->verdict.fast_open = judge_cookie(visit->packet, visit->settings, keys);
}

static __always_inline bool has_valid_cookie(const struct packet *packet)
{
	return packet->verdict.fast_open == FAST_OPEN_VERDICT_VALID ||
	       packet->verdict.fast_open == FAST_OPEN_VERDICT_VALID_OTHER_KEY;
}

/* What to count for a SYN that gets an ordinary handshake because of its cookie. */
static __always_inline __u32 result_without_cookie(const struct packet *packet)
{
	if (packet->verdict.fast_open == FAST_OPEN_VERDICT_REQUESTED)
		return FAST_OPEN_RESULT_COOKIE_REQUESTED;
	return packet->verdict.fast_open == FAST_OPEN_VERDICT_INVALID ? FAST_OPEN_RESULT_INVALID_COOKIE : NO_RESULT;
}

/* A source is an IPv4 address or an IPv6 /64, on one listener. */
static __always_inline __u32 source_bucket(const struct visit *visit)
{
	struct packet *packet = visit->packet;
	const __be32 *remote = packet->flow.remote_address;
	packet->hash.words[0] = packet->ipv6 ? join(remote[0], remote[1]) : join(remote[2], remote[3]);
	set_length(&packet->hash, 13);
	packet->hash.last |= join(visit->slot, packet->ipv6);
	siphash(&packet->hash, &visit->settings->hash_key);
	return packet->hash.digest[0] % SOURCE_BUCKETS;
}

/* The reply takes the form of the client's option. */
static __always_inline void put_fast_open_cookie(struct packet *packet)
{
	struct reply *reply = &packet->reply;
	if (packet->options.fast_open_kind == OPTION_FAST_OPEN)
		put_padded_option(reply, OPTION_FAST_OPEN, 2 + FAST_OPEN_COOKIE_BYTES);
	else
		put_word(reply, (__u32)OPTION_EXPERIMENT << 24 | (4 + FAST_OPEN_COOKIE_BYTES) << 16 | FAST_OPEN_EXPERIMENT_ID);
	put_bytes(reply, ((__be32 *)packet->verdict.cookie)[0]);
	put_bytes(reply, ((__be32 *)packet->verdict.cookie)[1]);
}
