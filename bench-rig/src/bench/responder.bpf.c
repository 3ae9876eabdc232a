// IPbus 2.0 boards that answer inside the sender's own system call, so that a benchmark sees the
// hub's cost alone. They keep packet ids as real boards do, and store no reply: nothing is lost here.
//
// Every board holds the same pattern, shifted by its own number. Reads give that, and writes of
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
#define PATTERN_WORDS 65536
#define RUN_WORDS 16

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

// The loader fills it, and repeats its start at the end so that no transaction wraps.
struct pattern {
	__u32 words[PATTERN_WORDS + 512];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct pattern);
} pattern SEC(".maps");

struct scratch {
	__u32 words[512];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct scratch);
} scratch SEC(".maps");

struct reply {
	__u32 header;
	__u32 words;
	__u32 transactions[MAX_TRANSACTIONS];
	__u32 pattern_starts[MAX_TRANSACTIONS];
	__u16 *last_id;
	__u16 id;
};

enum hook { XDP, TC };

// Variable offsets go through these helpers, which every kernel's verifier accepts.
static __always_inline long load(enum hook hook, void *context, __u32 word, void *to, __u64 bytes)
{
	__u32 offset = sizeof(struct frame) + 4 * word;

	return hook == XDP ? bpf_xdp_load_bytes(context, offset, to, bytes) : bpf_skb_load_bytes(context, offset, to, bytes);
}

static __always_inline long store(enum hook hook, void *context, __u32 word, void *from, __u64 bytes)
{
	__u32 offset = sizeof(struct frame) + 4 * word;

	return hook == XDP ? bpf_xdp_store_bytes(context, offset, from, bytes) :
			     bpf_skb_store_bytes(context, offset, from, bytes, 0);
}

// The same number, from 1 to 256, in a form whose bounds the verifier can see.
static __always_inline __u64 bounded(__u64 count)
{
	count -= 1;
	asm volatile("" : "+r"(count));
	count = (count & 0xff) + 1;
	asm volatile("" : "+r"(count));
	return count;
}

static __always_inline __u32 *pattern_at(__u64 start)
{
	__u32 key = 0;
	struct pattern *whole = bpf_map_lookup_elem(&pattern, &key);

	asm volatile("" : "+r"(start));
	return whole ? whole->words + (start & (PATTERN_WORDS - 1)) : 0;
}

enum verdict { ANSWER, IGNORE, PASS_ON };

static __always_inline enum verdict count_recovery(void)
{
	__u32 key = 0;
	__u64 *count = bpf_map_lookup_elem(&recoveries, &key);

	if (count)
		*count += 1;
	return IGNORE;
}

static __always_inline int differs(enum hook hook, void *context, __u32 word, __u64 count, __u32 start)
{
	__u32 key = 0, *expected = pattern_at(start);
	struct scratch *copy = bpf_map_lookup_elem(&scratch, &key);
	__u64 wrong = 0;

	count = bounded(count);
	if (!expected || !copy || load(hook, context, word, copy->words, 4 * count))
		return 1;
	// Padded to a whole run, since the responder's time is charged to the hub.
	__builtin_memcpy(copy->words + count, expected + count, 4 * RUN_WORDS);
#pragma unroll
	for (int run = 0; run < 256; run += RUN_WORDS) {
		if (run >= count)
			continue;
#pragma unroll
		for (int index = run; index < run + RUN_WORDS; index += 2)
			wrong |= *(volatile __u64 *)(copy->words + index) ^ *(volatile __u64 *)(expected + index);
	}
	return wrong != 0;
}

static __always_inline enum verdict read_request(enum hook hook, void *context, struct frame *frame, void *end,
						 struct reply *reply)
{
	__u32 *first = (void *)(frame + 1), word = 1;

	if ((void *)(first + 1) > end || frame->ethernet.h_proto != bpf_htons(ETH_P_IP) ||
	    frame->ip.protocol != IPPROTO_UDP || bpf_ntohl(frame->ip.daddr) >> 16 != NETWORK)
		return PASS_ON;

	__u32 board = bpf_ntohl(frame->ip.daddr) & 0xffff, words = (bpf_ntohs(frame->ip.tot_len) - 28u) / 4;
	reply->last_id = bpf_map_lookup_elem(&last_ids, &board);
	if (!reply->last_id)
		return IGNORE;
	reply->id = *reply->last_id == 0xffff ? 1 : *reply->last_id + 1;
	reply->header = *first;
	if (reply->header == bpf_htonl(0x200000f1)) {
		reply->words = STATUS_WORDS;
		return ANSWER;
	}
	// In a batch, the request before this one may still be on its way to the later hook, which then judges both.
	if (reply->header != (0x200000f0 | reply->id << 8))
		return hook == XDP ? PASS_ON : count_recovery();

	reply->words = 1;
#pragma unroll
	for (int index = 0; index < MAX_TRANSACTIONS; index++) {
		struct {
			__u32 header, address;
		} request;

		if (word >= words || load(hook, context, word, &request, sizeof(request)))
			break;
		__u32 count = request.header >> 8 & 0xff;
		reply->pattern_starts[index] = request.address + board;
		reply->transactions[index] = request.header & ~0xf;
		reply->words += 1;
		word += 2;
		if (!(request.header & 0x10)) {
			reply->words += count;
			continue;
		}
		if (count && differs(hook, context, word, count, reply->pattern_starts[index]))
			reply->transactions[index] |= WRITE_ERROR;
		word += count;
	}
	return ANSWER;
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
static __always_inline void write_reply(enum hook hook, void *context, struct frame *frame, void *end,
					struct reply *reply)
{
	__u32 word = 1;

	if ((void *)(frame + 1) > end)
		return;
	turn_round(frame, reply->words);
	if (reply->header == bpf_htonl(0x200000f1)) {
		__u32 status[] = { bpf_htonl(2040), bpf_htonl(16), bpf_htonl(0x200000f0 | reply->id << 8) };

		store(hook, context, word, status, sizeof(status));
		return;
	}
	*reply->last_id = reply->id;
#pragma unroll
	for (int index = 0; index < MAX_TRANSACTIONS; index++) {
		__u32 header = reply->transactions[index], count = header & 0x10 ? 0 : header >> 8 & 0xff;
		__u32 *data = header ? pattern_at(reply->pattern_starts[index]) : 0;

		if (!data)
			return;
		store(hook, context, word, &header, sizeof(header));
		if (count)
			store(hook, context, word + 1, data, 4 * bounded(count));
		word += 1 + count;
	}
}

#define DATA(context) ((void *)(long)(context)->data)
#define DATA_END(context) ((void *)(long)(context)->data_end)

SEC("xdp")
int respond(struct xdp_md *context)
{
	struct reply reply = {};
	enum verdict verdict = read_request(XDP, context, DATA(context), DATA_END(context), &reply);

	if (verdict != ANSWER)
		return verdict == IGNORE ? XDP_DROP : XDP_PASS;
	int growth = sizeof(struct frame) + 4 * reply.words - (context->data_end - context->data);
	if (growth && bpf_xdp_adjust_tail(context, growth))
		return XDP_PASS;
	write_reply(XDP, context, DATA(context), DATA_END(context), &reply);
	return XDP_TX;
}

// veth gives XDP a buffer that only just fits the request, so the reply to a block read is built
// one hook later, where a frame can grow. That is still inside the sender's system call.
SEC("tc")
int respond_at_length(struct __sk_buff *context)
{
	struct reply reply = {};
	enum verdict verdict = read_request(TC, context, DATA(context), DATA_END(context), &reply);

	if (verdict != ANSWER)
		return verdict == IGNORE ? TC_ACT_SHOT : TC_ACT_UNSPEC;
	if (bpf_skb_change_tail(context, sizeof(struct frame) + 4 * reply.words, 0))
		return TC_ACT_SHOT;
	write_reply(TC, context, DATA(context), DATA_END(context), &reply);
	return bpf_redirect(context->ifindex, 0);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
