/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* SipHash-2-4. agent/base/siphash.ts is its twin. */
#pragma once

#include "packet/packet.h"

#define LENGTH_SHIFT 56

struct sip_state {
	__u64 v0, v1, v2, v3;
};

static __always_inline __u64 rotate_left(__u64 word, int bits)
{
	return word << bits | word >> (64 - bits);
}

static __always_inline void sip_round(struct sip_state *s)
{
	s->v0 += s->v1;
	s->v2 += s->v3;
	s->v1 = rotate_left(s->v1, 13) ^ s->v0;
	s->v3 = rotate_left(s->v3, 16) ^ s->v2;
	s->v0 = rotate_left(s->v0, 32) + s->v3;
	s->v2 += s->v1;
	s->v1 = rotate_left(s->v1, 17) ^ s->v2;
	s->v3 = rotate_left(s->v3, 21) ^ s->v0;
	s->v2 = rotate_left(s->v2, 32);
}

static __always_inline void sip_absorb(struct sip_state *s, __u64 word)
{
	s->v3 ^= word;
	sip_round(s);
	sip_round(s);
	s->v0 ^= word;
}

static __always_inline __u64 sip_squeeze(struct sip_state *s)
{
	sip_round(s);
	sip_round(s);
	sip_round(s);
	sip_round(s);
	return s->v0 ^ s->v1 ^ s->v2 ^ s->v3;
}

VERIFIED_ALONE int siphash(struct hash *hash, const struct sip_key *key)
{
	if (!hash || !key)
		return 0;
	struct sip_state state = {
		key->k0 ^ 0x736f6d6570736575,
		key->k1 ^ 0x646f72616e646f6d ^ (hash->wide ? 0xee : 0),
		key->k0 ^ 0x6c7967656e657261,
		key->k1 ^ 0x7465646279746573,
	};
	__u64 count = hash->last >> LENGTH_SHIFT >> 3;
#pragma nounroll
	for (__u64 index = 0; index < count; index++) {
		/* Linux 6.1 does not carry a bound on `count` over to `index`. */
		OPAQUE(index);
		if (index >= ARRAY_SIZE(hash->words))
			return 0;
		sip_absorb(&state, hash->words[index]);
	}
	sip_absorb(&state, hash->last);
	state.v2 ^= hash->wide ? 0xee : 0xff;
	hash->digest[0] = sip_squeeze(&state);
	if (hash->wide) {
		state.v1 ^= 0xdd;
		hash->digest[1] = sip_squeeze(&state);
	}
	return 0;
}

static __always_inline __u64 join(__u32 first, __u32 second)
{
	return first | (__u64)second << 32;
}

static __always_inline void set_length(struct hash *hash, __u64 bytes)
{
	hash->last = bytes << LENGTH_SHIFT;
	hash->wide = false;
}

/*
 * Starts a message with the remote and then the local address, 8 or 32 bytes as on the wire, and returns where the
 * caller is to put `more` bytes.
 */
static __always_inline __u64 *hash_addresses(struct packet *packet, __u32 more)
{
	struct hash *hash = &packet->hash;
	const __be32 *remote = packet->flow.remote_address, *local = packet->flow.local_address;
	if (!packet->ipv6) {
		hash->words[0] = join(remote[3], local[3]);
		set_length(hash, 8 + more);
		return &hash->words[1];
	}
	hash->words[0] = join(remote[0], remote[1]);
	hash->words[1] = join(remote[2], remote[3]);
	hash->words[2] = join(local[0], local[1]);
	hash->words[3] = join(local[2], local[3]);
	set_length(hash, 32 + more);
	return &hash->words[4];
}

/* Both ports as on the wire, the remote one first. */
static __always_inline __u32 ports_of(const struct packet *packet)
{
	return packet->flow.remote_port | (__u32)packet->flow.local_port << 16;
}

/* `detail` has 24 bits, so that an IPv4 flow fits in two blocks. */
static __always_inline __u64 hash_flow(struct packet *packet, const struct sip_key *key, __u32 detail)
{
	hash_addresses(packet, 7);
	packet->hash.last |= join(ports_of(packet), detail & 0xffffff);
	siphash(&packet->hash, key);
	return packet->hash.digest[0];
}
