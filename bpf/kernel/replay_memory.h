/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The SYNs whose data a kernel listener was given in the last two minutes (RFC 7413 section 6.1). A keyed hash of the
 * flow and the sequence number picks a bucket of one cache line. An entry is a fingerprint above the time, so one atomic
 * exchange claims it, and it expires with no sweep. A live entry is never evicted: that would let a flood buy a replay.
 */
#pragma once

#include "cookies/siphash.h"
#include "maps.h"

#define REPLAY_BUCKETS (1 << 18)
#define REPLAY_WAYS 16
/* A tick is 8.192 s, so an entry lives for 123 to 131 s. Its time wraps after nine hours. */
#define REPLAY_TICK_SHIFT 13
#define REPLAY_TICKS 15
#define REPLAY_TIME_MASK 0xfff

struct replay_bucket {
	__u32 entries[REPLAY_WAYS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, REPLAY_BUCKETS);
	/* Only this puts the first bucket, and so every one, at the start of a cache line. */
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct replay_bucket);
} replay_memory SEC(".maps");

enum sighting {
	SIGHTING_NEW,
	SIGHTING_REPLAYED,
	SIGHTING_NO_ROOM,
};

/* Another CPU's clock may be a tick ahead. */
static __always_inline bool entry_is_live(__u32 held, __u32 ours)
{
	return held && ((ours + 1 - held) & REPLAY_TIME_MASK) <= REPLAY_TICKS + 1;
}

static __always_inline bool entry_matches(__u32 held, __u32 ours)
{
	return (held ^ ours) <= REPLAY_TIME_MASK && entry_is_live(held, ours);
}

/* Remembers the SYN in one of its bucket's first `ways` entries, unless it is known. */
VERIFIED_ALONE int witness_syn(struct packet *packet, const struct sip_key *key, __u32 ways)
{
	if (!packet)
		return SIGHTING_NO_ROOM;
	*hash_addresses(packet, 8) = join(ports_of(packet), packet->tcp.sequence);
	siphash(&packet->hash, key);
	__u64 digest = packet->hash.digest[0];
	struct replay_bucket *bucket = entry(&replay_memory, digest % REPLAY_BUCKETS);
	if (!bucket)
		return SIGHTING_NO_ROOM;
	__u32 fingerprint = MAX((__u32)(digest >> 32), REPLAY_TIME_MASK + 1) & ~REPLAY_TIME_MASK;
	__u32 ours = fingerprint | (packet->now >> REPLAY_TICK_SHIFT & REPLAY_TIME_MASK);

#pragma nounroll
	for (__u64 way = 0; way < REPLAY_WAYS; way++)
		if (entry_matches(bucket->entries[way], ours))
			return SIGHTING_REPLAYED;
#pragma nounroll
	for (__u64 way = 0; way < REPLAY_WAYS && way < ways; way++) {
		__u32 held = *(volatile __u32 *)&bucket->entries[way];
		if (!entry_is_live(held, ours)) {
			__u32 found = __sync_val_compare_and_swap(&bucket->entries[way], held, ours);
			if (found == held)
				return SIGHTING_NEW;
			held = found;
		}
		/* Two CPUs that race with one SYN try the ways in the same order, so the loser meets the winner's entry. */
		if (entry_matches(held, ours))
			return SIGHTING_REPLAYED;
	}
	return SIGHTING_NO_ROOM;
}
