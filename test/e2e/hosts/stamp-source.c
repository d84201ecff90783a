/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Gives each frame the source MAC address that the next device on the path insists on. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

SEC("tc")
int stamp_source(struct __sk_buff *skb)
{
	__u8 source[ETH_ALEN] = { 2, 0, 0, 0, 0, 0xcc };
	bpf_skb_store_bytes(skb, ETH_ALEN, source, sizeof(source), 0);
	return TC_ACT_OK;
}
