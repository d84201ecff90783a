/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The latest of Linux's cookies that XDP gave out. The kernel resets a segment that overtakes such a cookie's ACK, and
 * where the cookie hashes the client's sequence number, only memory can tell one. A flood that outruns this table
 * would have overflowed the SYN queue too, so Linux alone would do no better.
 */
#pragma once

#include "maps.h"

#define ISSUED_COOKIE_SLOTS 65536
/* Linux takes a cookie for at least this long. */
#define ISSUED_COOKIE_MS 60000

struct issued_cookie {
	__u32 cookie;
	__u32 time;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, ISSUED_COOKIE_SLOTS);
	__type(key, __u32);
	__type(value, struct issued_cookie);
} issued_cookies SEC(".maps");

/* A cookie is already a keyed hash of its flow. */
static __always_inline struct issued_cookie *slot_of_cookie(__u32 cookie)
{
	return entry(&issued_cookies, cookie % ISSUED_COOKIE_SLOTS);
}

static __always_inline void remember_cookie(const struct packet *packet, __u32 cookie)
{
	struct issued_cookie *slot = slot_of_cookie(cookie);
	if (slot)
		*slot = (struct issued_cookie){ cookie, packet->now };
}

/* The slot, if the packet acknowledges a cookie that is remembered. */
static __always_inline struct issued_cookie *acknowledged_cookie(const struct packet *packet)
{
	__u32 cookie = acknowledgment_of(packet) - 1;
	struct issued_cookie *slot = slot_of_cookie(cookie);
	return slot && slot->cookie == cookie && packet->now - slot->time < ISSUED_COOKIE_MS ? slot : NULL;
}

/* Once the handshake has ended, a segment without a connection has outlived it, and is owed its reset. */
static __always_inline void forget_cookie(const struct packet *packet)
{
	struct issued_cookie *slot = acknowledged_cookie(packet);
	if (slot)
		slot->time -= ISSUED_COOKIE_MS;
}
