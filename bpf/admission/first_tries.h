/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Tells a client's second SYN from its first, also in a flood. Each SYN that is noted overwrites another, so the table
 * has no full state: at 300,000 a second, more than half are still there when their repeat comes.
 */
#pragma once

#include "maps.h"

#define FIRST_TRY_BITS 19

/* The kernel would pad a value of four bytes to eight. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1 << (FIRST_TRY_BITS - 1));
	__type(key, __u32);
	__type(value, __u32[2]);
} first_tries SEC(".maps");

/* Needs no key: a forger gains no more from a collision than from repeating its own SYN. */
static __always_inline __u64 try_hash(const struct packet *packet)
{
	const __u64 odd = 0x9e3779b97f4a7c15;
	const __be32 *source = packet->flow.remote_address;
	__u64 hash = ((__u64)packet->tcp.sequence << 32 | packet->flow.remote_port) * odd;
	return (hash ^ hash >> 32 ^ source[3] ^ (__u64)source[1] << 32) * odd;
}

/* Whether the SYN was noted before. With `notes`, it is from now on. */
VERIFIED_ALONE int recall_try(const struct packet *packet, __u32 notes)
{
	if (!packet)
		return false;
	__u64 hash = try_hash(packet), place = hash >> (64 - FIRST_TRY_BITS);
	__u32 *pair = entry(&first_tries, place / 2), tag = hash >> (32 - FIRST_TRY_BITS);
	if (!pair)
		return false;
	OPAQUE(place);
	bool known = pair[place % 2] == tag;
	if (notes)
		pair[place % 2] = tag;
	return known;
}

static __always_inline bool is_second_try(const struct packet *packet)
{
	return recall_try(packet, false);
}

static __always_inline void note_first_try(const struct packet *packet)
{
	recall_try(packet, true);
}
