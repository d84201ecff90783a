/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What the programs know about the packet in hand. */
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "abi.h"

/*
 * The verifier checks a global function once, whoever calls it, which keeps loops affordable. In return it must
 * return a scalar and test its pointer arguments for NULL.
 */
#define VERIFIED_ALONE __attribute__((noinline))

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* Keeps clang from removing a bound that only the verifier needs. */
#define OPAQUE(value)                                   \
	do {                                            \
		if (!__builtin_constant_p(value))       \
			asm volatile("" : "+r"(value)); \
	} while (0)

#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10
#define TCP_ECE 0x40
#define TCP_CWR 0x80

#define MAX_OPTION_BYTES 40
#define MAX_EXTENSION_BYTES (255 * 4)
#define MAX_TIMESTAMP_BYTES 16
#define MAX_TCPCT_COOKIE_BYTES 16
#define NO_DROP DROP_COUNT

/* The first of several fragments. */
#define QUIRK_PARTIAL 1
/* The answer needs what only the kernel can give it: a third VLAN tag, AH, a label, a source route or a next hop. */
#define QUIRK_FOR_KERNEL 2
/* It came as a fragment that ended inside the TCP header. */
#define QUIRK_TINY 4

struct tcp_header {
	__be16 source_port;
	__be16 destination_port;
	__be32 sequence;
	__be32 acknowledgment;
	__u8 data_offset;
	__u8 flags;
	__be16 window;
	__u16 checksum;
	__be16 urgent;
};

/* A field that ends in `_at` is an index into `packet.option_bytes`. */
struct options {
	__u64 sum; /* of the standard options, towards the checksum */
	__u32 timestamp;
	__u32 timestamp_echo;
	__u16 mss; /* 0 if absent */
	__u16 timestamps_at;
	__u16 fast_open_at;
	__u16 tcpct_at;
	__u16 extension_bytes;
	__u8 extension_timestamp_bytes;
	__u8 timestamp_bytes; /* of each of the two; 0 if absent */
	__u8 window_scale;
	__u8 fast_open_kind; /* 0 if absent */
	__u8 fast_open_bytes;
	__u8 tcpct_bytes; /* of a Cookie in a SYN, else of each half of a Cookie-Pair; 0 if absent */
	__u8 tcpct_count;
	__u8 timestamps_count;
	bool sack;
	bool extended;
	bool authenticated;
	bool multipath;
	bool joins; /* its one MPTCP option is a SYN's MP_JOIN */
};

/* The input of SipHash as little-endian words, and its output. */
struct hash {
	__u64 words[9];
	__u64 last; /* up to seven more bytes, under the length of the whole in bytes */
	bool wide;
	__u64 digest[2];
};

/* A TCP header under construction. The longest is a reset with 128-bit timestamps and a Cookie-Pair. */
struct reply {
	__u32 sequence;
	__u32 acknowledgment;
	__u16 flags;
	__u16 window;
	__u32 option_words;
	__be32 options[20];
};

struct last_endpoint {
	struct endpoint_key key;
	__u32 generation; /* of the settings that it was found under; 0 for none */
	__u32 slot;
};

/* What the outer header said, while `is_wrapped`. */
struct tunnel {
	__u32 only_back_by; /* the device that the route back must leave by, or 0 */
	__u16 fragment_at;
	bool congested;
	bool changes_family;
};

/* What a stateless SYN-ACK may agree to. */
struct terms {
	__u16 mss; /* 0 for no limit */
	__u16 window;
	__u8 window_scale; /* ours */
	__u8 hop_limit;
	__u8 tos;
	__u8 reflected_tos; /* the bits that are copied from the SYN's */
	bool timestamps;
	bool sack;
	bool window_scaling;
	bool ecn;
	bool fast_open;
};

/* The last SYN of a flood that was judged in full, and answered with our own cookie. */
struct precedent {
	__u32 generation; /* of the settings; 0 for none */
	__u32 time;
	__u32 interface;
	__u32 macs[3];
	__be32 local_address[4];
	__be16 local_port;
	__u16 slot;
	__u32 tree;
	struct choice route;
	__u16 route_mtu;
	__u16 route_mss;
	struct terms terms;
};

/* A socket of a SO_REUSEPORT group, by what it puts in a SYN-ACK. */
struct member {
	__u64 group;
	__u32 mark;
	__u32 headers;
	__u32 window;
};

/* Too large for the stack, so each CPU has one. The flow is named from the listener's side. */
struct packet {
	struct flow_key flow;
	struct tcp_header tcp;
	__u32 now; /* CLOCK_MONOTONIC milliseconds, modulo 2^32; coarse unless a step needs better */
	__u32 frame_bytes;
	__u32 segment_bytes; /* the TCP header and data, by the IP header */
	__u32 data_bytes;
	__u32 interface;
	__u32 tree; /* the one that `way` was found in */
	__u16 link_bytes;
	__u16 ip_offset; /* of the inner header, in a tunnel */
	__u16 tcp_offset;
	__u16 fragment_at; /* of the offset and flags in an IPv6 Fragment header, or 0 */
	__u8 next_header; /* the type of what is at `tcp_offset`, on the way through extension headers */
	__u8 tos; /* or traffic class */
	bool ipv6;
	bool traced;
	bool reopens; /* only while the reply is made: conntrack may remember the flow */
	bool unproven; /* its flow is half-open, and this does not acknowledge the engine's SYN-ACK */
	__u8 obstacle; /* why the engine cannot take it, as an enum drop, or NO_DROP */
	__u8 quirks; /* what a kernel listener must mind instead */
	struct last_endpoint last_endpoint;
	struct precedent precedent;
	struct tunnel tunnel;
	struct choice choice;
	struct hop way; /* how answers leave */
	struct options options;
	struct verdict verdict __attribute__((aligned(8)));
	struct hash hash;
	struct reply reply;
	/* For a kernel listener's cookie. They are off the stack, of which Linux 6.1 has little. */
	struct terms terms;
	struct annexed_syn annexed;
	struct member last_member;
	struct sip_key own_keys[2]; /* the listening socket's, while `own_key_count` of its server says so */
	/* The standard options and then a TCPCT header extension, with room to read past either. */
	__u8 option_bytes[2048 + 64] __attribute__((aligned(8)));
	struct trace_record trace;
};

/* The packet, and the listener that it is for. */
struct visit {
	struct packet *packet;
	struct settings *settings;
	struct ledger *ledger;
	struct listener_settings *listener;
	struct listener_load *load;
	struct listener_counters *counters;
	__u32 slot;
};

static __always_inline __u32 sequence_of(const struct packet *packet)
{
	return bpf_ntohl(packet->tcp.sequence);
}

static __always_inline __u32 acknowledgment_of(const struct packet *packet)
{
	return bpf_ntohl(packet->tcp.acknowledgment);
}

static __always_inline __u32 tcp_header_bytes(const struct packet *packet)
{
	return (packet->tcp.data_offset >> 4) * 4;
}

/* The IP and TCP headers without options. */
static __always_inline __u32 fixed_header_bytes(const struct packet *packet)
{
	return (packet->ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr)) + sizeof(struct tcp_header);
}

static __always_inline bool is_syn(const struct packet *packet)
{
	return (packet->tcp.flags & (TCP_SYN | TCP_ACK)) == TCP_SYN;
}

static __always_inline bool is_wrapped(const struct packet *packet)
{
	return packet->ip_offset != packet->link_bytes;
}

static __always_inline bool is_partial(const struct packet *packet)
{
	return packet->quirks & QUIRK_PARTIAL;
}

static __always_inline bool same_address(const __be32 *a, const __be32 *b)
{
	return a[3] == b[3] && a[2] == b[2] && a[1] == b[1] && a[0] == b[0];
}

static __always_inline __u8 *option_at(struct packet *packet, __u32 index)
{
	OPAQUE(index);
	return &packet->option_bytes[index & 2047];
}

static __always_inline bool listener_has(const struct visit *visit, __u32 flags)
{
	return visit->listener->flags & flags;
}

/* Up to one kernel tick behind, and ten times cheaper than the precise clock. */
static __always_inline __u32 coarse_ms(void)
{
	return bpf_ktime_get_coarse_ns() / 1000000;
}

static __always_inline __u32 precise_ms(void)
{
	return bpf_ktime_get_ns() / 1000000;
}

/* Written seldom, so that the CPUs do not pass the cache line around. */
static __always_inline void note_time(__u32 *last, __u32 now)
{
	if ((now | 1) - *last > 100 || !*last)
		*last = now | 1;
}
