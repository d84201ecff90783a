/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The flows that conntrack may remember. Only a SYN makes it forget a closed connection, and the firewall would take a
 * stateless handshake for a part of that. So such a flow's SYN goes to the kernel, or else the agent removes the entry
 * before it sends the cookie: agent/control/protection/used-flows.ts.
 */
#pragma once

#include "admission/listeners.h"
#include "cookies/siphash.h"
#include "kernel/sockets.h"

#define USED_FLOW_BUCKETS (1 << 16)
#define USED_FLOW_WAYS 16
/* For handshakes that may have come to nothing. A blocked source can make any number, and must push out no connection. */
#define TRIED_WAYS 4
#define NO_WAY USED_FLOW_WAYS
/* Spares a busy connection most writes. Another CPU's clock reading may also be ahead, by less. */
#define FRESH_MS 1000
/* In a time. Only a connection that its client has ended may expire: XDP does not see a server reset one that is idle. */
#define ENDED 1
#define NOT_LOOKED_UP -1

/* A flood's SYN reads only the first cache line. */
struct used_flows {
	__u32 prints[USED_FLOW_WAYS];
	__u32 times[USED_FLOW_WAYS]; /* of the last segment */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, USED_FLOW_BUCKETS);
	__uint(map_flags, BPF_F_MMAPABLE); /* which aligns it */
	__type(key, __u32);
	__type(value, struct used_flows);
} used_flows SEC(".maps");

static __always_inline __u32 print_of(const struct packet *packet)
{
	return packet->hash.digest[0] >> 32 ?: 1;
}

/* NULL where nothing is tracked. Leaves the flow's hash in the packet, for `print_of`. */
static __always_inline struct used_flows *bucket_of(struct packet *packet, const struct ledger *ledger)
{
	if (!ledger->closed_flow_ms)
		return NULL;
	return entry(&used_flows, hash_flow(packet, (const struct sip_key *)ledger->used_flow_key, 0) % USED_FLOW_BUCKETS);
}

/* The last way that has it, so that a connection comes before a try. */
VERIFIED_ALONE int find_print(const struct used_flows *bucket, __u32 print)
{
#pragma unroll
	for (int way = USED_FLOW_WAYS - 1; bucket && way >= 0; way--)
		if (bucket->prints[way] == print)
			return way;
	return NO_WAY;
}

static __always_inline __u32 stamp_of(__u32 now, bool ended)
{
	return (now & ~ENDED) | ended;
}

/* The same, for a flow that has sent a segment. `kept` is ENDED if that cannot have begun a new connection, or else 0. */
VERIFIED_ALONE int refresh_print(struct used_flows *bucket, __u32 print, __u32 stamp, __u32 kept)
{
	__u64 way = (__u32)find_print(bucket, print);
	OPAQUE(way);
	if (!bucket || way >= NO_WAY)
		return NO_WAY;
	__u32 before = bucket->times[way];
	stamp |= before & kept;
	if (stamp - before >= FRESH_MS || (stamp ^ before) & ENDED)
		bucket->times[way] = stamp;
	return way;
}

static __always_inline __u32 age_of(__u32 time, __u32 now)
{
	return now + FRESH_MS - time;
}

static __always_inline __u32 lifetime_in(const struct ledger *ledger)
{
	return ledger->closed_flow_ms + 2 * FRESH_MS;
}

/* Takes a way that has expired, or else the one that has gone longest without a segment. */
VERIFIED_ALONE int add_print(struct used_flows *bucket, __u32 print, __u32 stamp, __u32 connected, __u32 lifetime)
{
	if (!bucket)
		return 0;
	__u64 oldest = 0, longest = 0;
	for (int way = connected ? TRIED_WAYS : 0; way < (connected ? USED_FLOW_WAYS : TRIED_WAYS); way++) {
		__u32 time = bucket->times[way], age = age_of(time, stamp);
		if (!bucket->prints[way] || (time & ENDED && age >= lifetime)) {
			oldest = way;
			break;
		}
		if (age > longest) {
			oldest = way;
			longest = age;
		}
	}
	bucket->times[oldest] = stamp;
	bucket->prints[oldest] = print;
	return 0;
}

VERIFIED_ALONE int remove_print(struct used_flows *bucket, __u32 print)
{
	for (int copy = 0; bucket && copy < 2; copy++) {
		__u64 way = (__u32)find_print(bucket, print);
		OPAQUE(way);
		if (way < NO_WAY)
			bucket->prints[way] = 0;
	}
	return 0;
}

static __always_inline bool has_connected(__u32 way)
{
	return way >= TRIED_WAYS && way < NO_WAY;
}

/* For a verified ACK or a SYN on its way to the kernel, after which XDP may see no more. Returns whether it was known. */
VERIFIED_ALONE int note_tried_flow(void)
{
	struct visit found, *visit = &found;
	struct used_flows *bucket = find_maps(visit) ? bucket_of(visit->packet, visit->ledger) : NULL;
	if (!bucket)
		return false;
	__u32 print = print_of(visit->packet), stamp = stamp_of(visit->packet->now, false);
	if (refresh_print(bucket, print, stamp, 0) != NO_WAY)
		return true;
	add_print(bucket, print, stamp, false, lifetime_in(visit->ledger));
	return false;
}

/* A forger can make a request, but cannot acknowledge it. */
static __always_inline bool belongs_to_connection(struct bpf_sock *socket, const struct packet *packet)
{
	struct tcp_request_sock *request = bpf_skc_to_tcp_request_sock(socket);
	return request ? request->snt_isn + 1 == acknowledgment_of(packet) : socket->state != BPF_TCP_LISTEN;
}

/*
 * For any segment but a SYN. One that comes after the connection's end still prolongs its entry. Returns what the kernel
 * holds for the flow, or NOT_LOOKED_UP.
 */
VERIFIED_ALONE int follow_used_flow(struct xdp_md *context)
{
	struct visit found, *visit = &found;
	struct used_flows *bucket = find_maps(visit) ? bucket_of(visit->packet, visit->ledger) : NULL;
	if (!bucket)
		return NOT_LOOKED_UP;
	struct packet *packet = visit->packet;
	__u32 stamp = stamp_of(coarse_ms(), packet->tcp.flags & (TCP_FIN | TCP_RST));
	if (has_connected(refresh_print(bucket, print_of(packet), stamp, ENDED)))
		return NOT_LOOKED_UP;
	struct bpf_sock *socket = find_socket(context, &packet->flow, packet->ipv6);
	if (!socket)
		return HOLDS_NOTHING;
	enum holds holding = holding_of(socket);
	bool belongs = belongs_to_connection(socket, packet);
	bpf_sk_release(socket);
	if (belongs)
		add_print(bucket, print_of(packet), stamp, true, lifetime_in(visit->ledger));
	return holding;
}

VERIFIED_ALONE int recall_used_flow(void)
{
	struct visit found, *visit = &found;
	struct used_flows *bucket = find_maps(visit) ? bucket_of(visit->packet, visit->ledger) : NULL;
	if (!bucket)
		return false;
	__u64 way = (__u32)find_print(bucket, print_of(visit->packet));
	OPAQUE(way);
	if (way >= NO_WAY)
		return false;
	__u32 time = bucket->times[way];
	return (has_connected(way) && !(time & ENDED)) || age_of(time, visit->packet->now) < lifetime_in(visit->ledger);
}

static __always_inline bool reuses_flow(const struct visit *visit)
{
	return visit->ledger->closed_flow_ms && recall_used_flow();
}
