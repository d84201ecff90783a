/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * Linux's own SYN cookie, for sockets on which the TC program cannot make a connection. The kernel finishes such a
 * handshake by itself, so the SYN-ACK must say just what the kernel will assume that it said.
 */
#pragma once

#include "cookies/syn_cookie.h"
#include "kernel/issued_cookies.h"
#include "kernel/server.h"
#include "packet/options.h"
#include "replies/mss.h"

/* The options ride in the timestamp's low bits, above the window scale. */
#define LINUX_TIMESTAMP_SACK 0x10
#define LINUX_TIMESTAMP_ECN 0x20
#define LINUX_TIMESTAMP_STEP 0x40
/* The cookie is a sum of hashes, the client's sequence number, and an index of the MSS that is at most this. */
#define LINUX_LARGEST_MSS_INDEX 3

/* What the kernel's helpers read of a segment. */
struct cookie_headers {
	union {
		struct iphdr ipv4;
		struct ipv6hdr ipv6;
	};
	struct tcp_header tcp;
	__be32 mss_option;
};

#define COOKIE_TCP_BYTES (sizeof(struct tcp_header) + sizeof(__be32))

static __always_inline bool has_linux_cookies(void)
{
	return bpf_core_enum_value_exists(enum bpf_func_id, BPF_FUNC_tcp_raw_gen_syncookie_ipv4);
}

static __always_inline void fill_cookie_headers(struct cookie_headers *headers, const struct flow_key *flow, bool ipv6)
{
	if (ipv6) {
		headers->ipv6.version = 6;
		__builtin_memcpy(&headers->ipv6.saddr, flow->remote_address, sizeof(flow->remote_address));
		__builtin_memcpy(&headers->ipv6.daddr, flow->local_address, sizeof(flow->local_address));
	} else {
		headers->ipv4.version = 4;
		headers->ipv4.saddr = flow->remote_address[3];
		headers->ipv4.daddr = flow->local_address[3];
	}
	headers->tcp.source_port = flow->remote_port;
	headers->tcp.destination_port = flow->local_port;
	headers->tcp.data_offset = COOKIE_TCP_BYTES / 4 << 4;
	headers->tcp.flags = TCP_SYN;
}

/* The cookie for a SYN of the packet's flow. An `mss` of 0 stands for none. */
VERIFIED_ALONE int linux_cookie(const struct packet *packet, __u32 sequence, __u32 mss)
{
	if (!packet || !has_linux_cookies())
		return 0;
	struct cookie_headers headers = {};
	fill_cookie_headers(&headers, &packet->flow, packet->ipv6);
	headers.tcp.sequence = bpf_htonl(sequence);
	headers.mss_option = bpf_htonl(OPTION_MSS << 24 | 4 << 16 | (__u16)mss);
	return packet->ipv6 ? bpf_tcp_raw_gen_syncookie_ipv6(&headers.ipv6, (void *)&headers.tcp, COOKIE_TCP_BYTES) :
			      bpf_tcp_raw_gen_syncookie_ipv4(&headers.ipv4, (void *)&headers.tcp, COOKIE_TCP_BYTES);
}

VERIFIED_ALONE int is_linux_cookie(const struct packet *packet)
{
	if (!packet || !has_linux_cookies())
		return false;
	struct cookie_headers headers = {};
	fill_cookie_headers(&headers, &packet->flow, packet->ipv6);
	headers.tcp.sequence = packet->tcp.sequence;
	headers.tcp.acknowledgment = packet->tcp.acknowledgment;
	return !(packet->ipv6 ? bpf_tcp_raw_check_syncookie_ipv6(&headers.ipv6, (void *)&headers.tcp) :
				bpf_tcp_raw_check_syncookie_ipv4(&headers.ipv4, (void *)&headers.tcp));
}

static __always_inline enum cookie_match match_linux_cookie(const struct packet *packet)
{
	if (is_linux_cookie(packet))
		return COOKIE_FIRST_SEGMENT;
	if (acknowledged_cookie(packet))
		return COOKIE_LATER_SEGMENT;
	/* On older kernels, a cookie made for this segment exceeds the real one by its place in the stream. */
	__u32 place = linux_cookie(packet, sequence_of(packet) - 1, 1) - (acknowledgment_of(packet) - 1);
	return place + LINUX_LARGEST_MSS_INDEX <= STATELESS_WINDOW ? COOKIE_LATER_SEGMENT : COOKIE_WRONG;
}

/* Whether the kernel would take a cookie now, and read the options in its timestamp as they were meant. */
static __always_inline bool takes_linux_cookie(const struct server *server, const struct ledger *ledger)
{
	return server->primed_age < PRIMED_SECONDS * ledger->ticks_per_second &&
	       server->timestamps != TIMESTAMPS_WITH_OFFSET;
}

/* `packet->options` must hold only what the SYN-ACK agrees to. */
static __always_inline struct syn_cookie make_linux_cookie(const struct packet *packet, bool ecn)
{
	const struct options *options = &packet->options;
	__u32 terms = options->window_scale | options->sack * LINUX_TIMESTAMP_SACK | ecn * LINUX_TIMESTAMP_ECN;
	/* The latest time with those bits that is not ahead of the connection's clock, or PAWS would drop what follows. */
	return (struct syn_cookie){
		.sequence = linux_cookie(packet, sequence_of(packet), options->mss),
		.timestamp = packet->now - (packet->now - terms) % LINUX_TIMESTAMP_STEP,
	};
}
