// SPDX-License-Identifier: MIT OR GPL-2.0
// What tfoctl's XDP program is measured beside, and the client's counter of answers. IPv4 without options only.
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/tcp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define SAMPLE_EVERY 8192

struct headers {
	struct ethhdr eth;
	struct iphdr ip;
	struct tcphdr tcp;
} __attribute__((packed));

struct answers {
	__u64 segments;
	__u64 syn_acks;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct answers);
} answers SEC(".maps");

static __always_inline struct headers *tcp_headers(struct xdp_md *ctx)
{
	struct headers *headers = (void *)(long)ctx->data;

	if ((void *)(headers + 1) > (void *)(long)ctx->data_end)
		return NULL;
	return headers->eth.h_proto == bpf_htons(ETH_P_IP) && headers->ip.protocol == IPPROTO_TCP ? headers : NULL;
}

SEC("xdp")
int pass_only(struct xdp_md *ctx)
{
	return XDP_PASS;
}

SEC("xdp")
int swap_only(struct xdp_md *ctx)
{
	struct headers *headers = tcp_headers(ctx);

	if (!headers)
		return XDP_PASS;
	struct ethhdr eth = headers->eth;
	__be32 source = headers->ip.saddr;

	__builtin_memcpy(headers->eth.h_dest, eth.h_source, ETH_ALEN);
	__builtin_memcpy(headers->eth.h_source, eth.h_dest, ETH_ALEN);
	headers->ip.saddr = headers->ip.daddr;
	headers->ip.daddr = source;
	return XDP_TX;
}

// The generator ends each source address with the low half of the sequence number, so an answer can be checked alone.
// A few answers go on up to be checked in full.
SEC("xdp")
int count_answers(struct xdp_md *ctx)
{
	struct headers *headers = tcp_headers(ctx);
	__u32 key = 0;
	struct answers *count = bpf_map_lookup_elem(&answers, &key);

	if (!headers || !count)
		return XDP_PASS;
	__u16 acknowledged = bpf_ntohl(headers->tcp.ack_seq) - 1;

	if (headers->tcp.syn && headers->tcp.ack && acknowledged == (__u16)bpf_ntohl(headers->ip.daddr))
		count->syn_acks++;
	return ++count->segments % SAMPLE_EVERY ? XDP_DROP : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
