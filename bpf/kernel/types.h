/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The fields that the programs read of the kernel's own structs. libbpf finds them in the running kernel by name. */
#pragma once

#include <linux/types.h>
#include <stdbool.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
typedef struct {
	int counter;
} atomic_t;

typedef struct {
	__u32 val;
} kuid_t;

struct netns_ipv4 {
	int sysctl_tcp_rmem[3];
	int sysctl_tcp_adv_win_scale;
	__u8 sysctl_ip_default_ttl;
	__u8 sysctl_tcp_syncookies;
	__u8 sysctl_tcp_timestamps;
	__u8 sysctl_tcp_sack;
	__u8 sysctl_tcp_window_scaling;
	__u8 sysctl_tcp_ecn;
	__u8 sysctl_tcp_reflect_tos;
};

struct net {
	struct netns_ipv4 ipv4;
};

typedef struct {
	struct net *net;
} possible_net_t;

struct timer_list {
	unsigned long expires;
};

struct request_sock {
	struct timer_list rsk_timer;
};

struct tcp_request_sock {
	__u32 snt_isn;
};

typedef struct {
	__u64 key[2];
} siphash_key_t;

struct tcp_fastopen_context {
	siphash_key_t key[2];
	int num;
};

struct fastopen_queue {
	struct request_sock *rskq_rst_head;
	int qlen;
	int max_qlen;
	struct tcp_fastopen_context *ctx;
};

struct request_sock_queue {
	atomic_t qlen;
	struct fastopen_queue fastopenq;
};

struct sock_reuseport {
	__u16 num_socks;
	unsigned int synq_overflow_ts;
	struct bpf_prog *prog;
	struct sock *socks[];
};

struct sock_common {
	possible_net_t skc_net;
	int skc_bound_dev_if;
};

struct sock {
	struct sock_common __sk_common;
	int sk_rcvbuf;
	__u32 sk_mark;
	kuid_t sk_uid;
	__u8 sk_userlocks : 4;
	__u32 sk_ack_backlog;
	__u32 sk_max_ack_backlog;
	struct sock_reuseport *sk_reuseport_cb;
};

struct ipv6_pinfo {
	__s16 hop_limit : 9;
	__u8 tclass;
};

struct inet_sock {
	struct sock sk;
	struct ipv6_pinfo *pinet6;
	__s16 uc_ttl;
	__u8 tos;
};

struct inet_connection_sock {
	struct inet_sock icsk_inet;
	struct request_sock_queue icsk_accept_queue;
	const struct tcp_ulp_ops *icsk_ulp_ops;
};

struct tcp_options_received {
	int ts_recent_stamp;
	__u16 user_mss;
};

struct tcp_sock {
	struct inet_connection_sock inet_conn;
	struct tcp_options_received rx_opt;
	__u32 window_clamp;
	__u8 scaling_ratio;
	__u8 save_syn : 2;
	struct request_sock *fastopen_rsk;
	struct tcp_md5sig_info *md5sig_info;
	struct tcp_ao_info *ao_info;
};
#pragma clang attribute pop

/* The loader clears it where lockdown withholds the helper. */
const volatile bool may_copy_kernel_memory SEC(".rodata.host") = true;

/* For what the verifier refuses to read in place. False if it could not be copied. */
#define COPY_FROM_KERNEL(to, from) (may_copy_kernel_memory && !bpf_probe_read_kernel(to, sizeof(*(to)), from))
