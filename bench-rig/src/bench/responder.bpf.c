// IPbus 2.0 boards that answer inside the sender's own system call, so that a benchmark sees the
// hub's cost alone. They keep packet ids as real boards do, and store no reply: nothing is lost here.
//
// A word holds its address plus a number that depends on the board. Reads give that, and writes of
// anything else get a bus error, so both directions are verified.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define NETWORK 0x0ac9 // 10.201.0.0/16
#define MAX_TRANSACTIONS 2
#define STATUS_WORDS 16
#define WRITE_ERROR 5

struct frame {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
	__u32 words[];
} __attribute__((packed));

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 65536);
	__type(key, __u32);
	__type(value, __u16);
} last_ids SEC(".maps");

// Resend requests and packets with a wrong id: signs that a hub's timer fired.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} recoveries SEC(".maps");

struct reply {
	__u32 header;
	__u32 words;
	__u32 transactions[MAX_TRANSACTIONS];
	__u32 first_values[MAX_TRANSACTIONS];
	__u16 *last_id;
	__u16 id;
};

enum verdict { ANSWER, IGNORE, NOT_OURS };

static __always_inline enum verdict count_recovery(void)
{
	__u32 key = 0;
	__u64 *count = bpf_map_lookup_elem(&recoveries, &key);

	if (count)
		*count += 1;
	return IGNORE;
}

__attribute__((noinline)) static __u32 differences(__u32 *data, void *end, __u32 count, __u32 value)
{
	__u32 wrong = 0;

	for (__u32 index = 0; index < 255 && index < count; index++) {
		if ((void *)(data + 1) > end)
			return 1;
		wrong |= *data++ ^ value++;
	}
	return wrong;
}

static __always_inline enum verdict read_request(struct frame *frame, void *end, struct reply *reply)
{
	__u32 *word = (void *)(frame + 1);

	if ((void *)(word + 1) > end || frame->ethernet.h_proto != bpf_htons(ETH_P_IP) ||
	    frame->ip.protocol != IPPROTO_UDP || bpf_ntohl(frame->ip.daddr) >> 16 != NETWORK)
		return NOT_OURS;

	__u32 address = bpf_ntohl(frame->ip.daddr), board = address & 0xffff;
	reply->last_id = bpf_map_lookup_elem(&last_ids, &board);
	if (!reply->last_id)
		return IGNORE;
	reply->id = *reply->last_id == 0xffff ? 1 : *reply->last_id + 1;
	reply->header = *word++;
	if (reply->header == bpf_htonl(0x200000f1)) {
		reply->words = STATUS_WORDS;
		return ANSWER;
	}
	if (reply->header != (0x200000f0 | reply->id << 8))
		return count_recovery();

	reply->words = 1;
#pragma unroll
	for (int index = 0; index < MAX_TRANSACTIONS; index++) {
		if ((void *)(word + 2) > end)
			break;
		__u32 header = word[0], count = header >> 8 & 0xff;
		reply->first_values[index] = word[1] + address * 0x9e3779b9;
		reply->transactions[index] = header & ~0xf;
		reply->words += 1;
		word += 2;
		if (!(header & 0x10)) {
			reply->words += count;
			continue;
		}
		if (differences(word, end, count, reply->first_values[index]))
			reply->transactions[index] |= WRITE_ERROR;
		word += count;
	}
	return ANSWER;
}

__attribute__((noinline)) static int fill(__u32 *data, void *end, __u32 count, __u32 value)
{
	for (__u32 index = 0; index < 255 && index < count && (void *)(data + 1) <= end; index++)
		*data++ = value++;
	return 0;
}

static __always_inline void turn_round(struct frame *frame, __u32 words)
{
	struct ethhdr ethernet = frame->ethernet;
	__u32 source = frame->ip.saddr, sum = 0;
	__u16 port = frame->udp.source, *halves = (void *)frame + sizeof(ethernet);

	__builtin_memcpy(frame->ethernet.h_dest, ethernet.h_source, ETH_ALEN);
	__builtin_memcpy(frame->ethernet.h_source, ethernet.h_dest, ETH_ALEN);
	frame->ip.saddr = frame->ip.daddr;
	frame->ip.daddr = source;
	frame->ip.tot_len = bpf_htons(28 + 4 * words);
	frame->ip.check = 0;
	frame->udp.source = frame->udp.dest;
	frame->udp.dest = port;
	frame->udp.len = bpf_htons(8 + 4 * words);
	frame->udp.check = 0;
	asm volatile("" ::: "memory");
#pragma unroll
	for (int index = 0; index < 10; index++)
		sum += halves[index];
	sum = (sum & 0xffff) + (sum >> 16);
	frame->ip.check = ~(sum + (sum >> 16));
}

// The frame already has the reply's length.
static __always_inline void write_reply(struct frame *frame, void *end, struct reply *reply)
{
	__u32 *word = (void *)(frame + 1);

	if ((void *)(word + 1) > end)
		return;
	turn_round(frame, reply->words);
	if (reply->header == bpf_htonl(0x200000f1)) {
		if ((void *)(word + 4) > end)
			return;
		word[1] = bpf_htonl(2040);
		word[2] = bpf_htonl(16);
		word[3] = bpf_htonl(0x200000f0 | reply->id << 8);
		return;
	}
	*reply->last_id = reply->id;
	word++;
#pragma unroll
	for (int index = 0; index < MAX_TRANSACTIONS; index++) {
		__u32 header = reply->transactions[index], count = header & 0x10 ? 0 : header >> 8 & 0xff;

		if ((void *)(word + 1) > end)
			return;
		*word++ = header;
		fill(word, end, count, reply->first_values[index]);
		word += count;
	}
}

#define DATA(context) ((void *)(long)(context)->data)
#define DATA_END(context) ((void *)(long)(context)->data_end)

SEC("xdp")
int respond(struct xdp_md *context)
{
	struct reply reply = {};
	enum verdict verdict = read_request(DATA(context), DATA_END(context), &reply);

	if (verdict != ANSWER)
		return verdict == IGNORE ? XDP_DROP : XDP_PASS;
	int growth = sizeof(struct frame) + 4 * reply.words - (context->data_end - context->data);
	if (growth && bpf_xdp_adjust_tail(context, growth))
		return XDP_PASS;
	write_reply(DATA(context), DATA_END(context), &reply);
	return XDP_TX;
}

// veth gives XDP a buffer that only just fits the request, so the reply to a block read is built
// one hook later, where a frame can grow. That is still inside the sender's system call.
SEC("tc")
int respond_at_length(struct __sk_buff *context)
{
	struct reply reply = {};

	if (read_request(DATA(context), DATA_END(context), &reply) != ANSWER)
		return TC_ACT_UNSPEC;
	if (bpf_skb_change_tail(context, sizeof(struct frame) + 4 * reply.words, 0))
		return TC_ACT_SHOT;
	write_reply(DATA(context), DATA_END(context), &reply);
	return bpf_redirect(context->ifindex, 0);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
