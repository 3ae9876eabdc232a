// Steers the gateway's replies into its AF_XDP sockets, and leaves all else to the kernel.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define ETH_P_E2BUS 0xe2b5
#define FRAGMENT_BITS 0x3fff

// One socket per receive queue. The loader sets the size.
struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

struct local_port {
	__be32 address;
	__be16 port;
	__u16 zero;
};

// The local addresses and ports that the gateway owns. Matching the boards' port instead would
// take the replies to other programs too.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct local_port);
	__type(value, __u8);
} ports SEC(".maps");

// The raw Ethernet boards that the gateway has opened.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 65536);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u8[ETH_ALEN]);
	__type(value, __u8);
} macs SEC(".maps");

static __always_inline int is_ours(struct ethhdr *ethernet, void *end)
{
	struct iphdr *ip = (void *)(ethernet + 1);
	struct udphdr *udp = (void *)(ip + 1);

	if ((void *)(udp + 1) > end)
		return 0;
	if (ethernet->h_proto == bpf_htons(ETH_P_E2BUS)) {
		__u8 source[ETH_ALEN];

		__builtin_memcpy(source, ethernet->h_source, ETH_ALEN);
		return bpf_map_lookup_elem(&macs, source) != 0;
	}
	if (ethernet->h_proto != bpf_htons(ETH_P_IP))
		return 0;
	// The kernel reassembles fragments, and they reach the socket that reserves the port.
	if (ip->ihl != 5 || ip->protocol != IPPROTO_UDP || ip->frag_off & bpf_htons(FRAGMENT_BITS))
		return 0;

	struct local_port key = { .address = ip->daddr, .port = udp->dest };
	return bpf_map_lookup_elem(&ports, &key) != 0;
}

static __always_inline int steer(struct xdp_md *frame)
{
	if (!is_ours((void *)(long)frame->data, (void *)(long)frame->data_end))
		return XDP_PASS;
	// A redirect to another queue's socket would be dropped in silence.
	return bpf_redirect_map(&sockets, frame->rx_queue_index, XDP_PASS);
}

SEC("xdp")
int crateway(struct xdp_md *frame)
{
	return steer(frame);
}

// For frames of more than one page. Kernels before 5.18 do not load it.
SEC("xdp.frags")
int crateway_jumbo(struct xdp_md *frame)
{
	return steer(frame);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
