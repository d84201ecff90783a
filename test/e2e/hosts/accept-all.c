/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Ends the chain of tcx programs, as a container network's does. */
#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

SEC("tc")
int accept_all(struct __sk_buff *skb)
{
	return TC_ACT_OK;
}
