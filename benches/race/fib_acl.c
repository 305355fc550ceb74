/*
 * The marking router one gets from stock DPDK on one core: rte_fib for the route, rte_acl for the
 * first rule that matches. It has no queues, and takes IPv4 headers to have no options.
 *
 * Usage: fib_acl EAL_ARGS -- BUFFERS BURST [RULES]
 *
 * RULES has a line of numbers for each rule: the first and last protocol, the source and its length,
 * the destination and its length, the first and last of each port, then a DSCP and a class, or -1.
 */
#include <rte_acl.h>
#include <rte_cycles.h>
#include <rte_vect.h>

#include "forward.h"

#define LONGEST_BURST 256
#define MOST_RULES 16384
/* The packets on which the algorithms are timed: a whole capture. */
#define SAMPLE 4096
/* Keys are read in place, from the protocol onwards. */
#define KEY_AT(member) (offsetof(struct rte_ipv4_hdr, member) - offsetof(struct rte_ipv4_hdr, next_proto_id))
#define PORTS_AT (KEY_AT(dst_addr) + 4)

enum { PROTOCOL, SOURCE, DESTINATION, SOURCE_PORT, DESTINATION_PORT, FIELDS };
RTE_ACL_RULE_DEF(rule, FIELDS);

/* By rule, from 1. The first is for packets that match none. */
struct action {
	int16_t dscp, class;
	uint64_t packets;
} actions[MOST_RULES + 1] = {{-1, -1, 0}};

static bool read_rule(FILE *file, struct rule *rule, struct action *action)
{
	struct rte_acl_field *field = rule->field;

	return fscanf(file, "%hhu %hhu %u %u %u %u %hu %hu %hu %hu %hd %hd",
		&field[PROTOCOL].value.u8, &field[PROTOCOL].mask_range.u8,
		&field[SOURCE].value.u32, &field[SOURCE].mask_range.u32,
		&field[DESTINATION].value.u32, &field[DESTINATION].mask_range.u32,
		&field[SOURCE_PORT].value.u16, &field[SOURCE_PORT].mask_range.u16,
		&field[DESTINATION_PORT].value.u16, &field[DESTINATION_PORT].mask_range.u16,
		&action->dscp, &action->class) == 12;
}

static struct rte_acl_ctx *make_acl(const char *path)
{
	struct rte_acl_param param = {.name = "acl", .rule_size = sizeof(struct rule), .max_rule_num = MOST_RULES};
	/* With no limit on its size, rte_acl splits the rules over as few tries as it can. */
	struct rte_acl_config config = {
		.num_categories = 1, .num_fields = FIELDS, .max_size = SIZE_MAX,
		.defs = {
			{RTE_ACL_FIELD_TYPE_RANGE, 1, PROTOCOL, 0, 0},
			{RTE_ACL_FIELD_TYPE_MASK, 4, SOURCE, 1, KEY_AT(src_addr)},
			{RTE_ACL_FIELD_TYPE_MASK, 4, DESTINATION, 2, KEY_AT(dst_addr)},
			{RTE_ACL_FIELD_TYPE_RANGE, 2, SOURCE_PORT, 3, PORTS_AT},
			{RTE_ACL_FIELD_TYPE_RANGE, 2, DESTINATION_PORT, 3, PORTS_AT + 2},
		},
	};
	struct rte_acl_ctx *acl = rte_acl_create(&param);
	FILE *file = fopen(path, "r");
	struct rule rule = {0};

	REQUIRE(acl && file);
	for (int number = 1; number <= MOST_RULES && read_rule(file, &rule, &actions[number]); number++) {
		rule.data = (struct rte_acl_rule_data){
			.category_mask = 1, .priority = RTE_ACL_MAX_PRIORITY - number, .userdata = number,
		};
		REQUIRE(rte_acl_add_rules(acl, (struct rte_acl_rule *)&rule, 1) == 0);
	}
	REQUIRE(feof(file) && rte_acl_build(acl, &config) == 0);
	fclose(file);
	return acl;
}

/* The least of many tries, since other work can only add to one. */
static uint64_t cycles_to_classify(struct rte_acl_ctx *acl, const uint8_t **keys, unsigned burst)
{
	uint32_t matches[LONGEST_BURST];
	uint64_t least = UINT64_MAX;

	for (int try = 0; try < 50; try++) {
		uint64_t start = rte_rdtsc_precise();

		for (unsigned i = 0; i + burst <= SAMPLE; i += burst)
			rte_acl_classify(acl, keys + i, matches, burst, 1);
		least = RTE_MIN(least, rte_rdtsc_precise() - start);
	}
	return least;
}

/* The widest is not the fastest on every CPU. */
static void choose_algorithm(struct rte_acl_ctx *acl, unsigned burst)
{
	static struct rte_mbuf *pkts[SAMPLE];
	static const uint8_t *keys[SAMPLE];
	uint64_t least = UINT64_MAX;
	int best = RTE_ACL_CLASSIFY_SCALAR;

	for (unsigned i = 0; i < SAMPLE; i++) {
		REQUIRE(rte_eth_rx_burst(0, 0, &pkts[i], 1) == 1);
		keys[i] = &ip_of(pkts[i])->next_proto_id;
	}
	/* By default DPDK refuses AVX-512. */
	rte_vect_set_max_simd_bitwidth(RTE_VECT_SIMD_512);
	for (int algorithm = best; algorithm <= RTE_ACL_CLASSIFY_AVX512X32; algorithm++) {
		if (rte_acl_set_ctx_classify(acl, algorithm) != 0)
			continue;
		uint64_t cycles = cycles_to_classify(acl, keys, burst);

		fprintf(stderr, "algorithm %d: %.1f ns a packet\n", algorithm, 1e9 * cycles / rte_get_tsc_hz() / SAMPLE);
		if (cycles < least) {
			least = cycles;
			best = algorithm;
		}
	}
	REQUIRE(rte_acl_set_ctx_classify(acl, best) == 0);
	rte_pktmbuf_free_bulk(pkts, SAMPLE);
}

static inline void act(struct action *action, struct rte_mbuf *pkt, struct rte_ipv4_hdr *ip)
{
	uint8_t old = ip->type_of_service;
	uint8_t new = action->dscp < 0 ? old : action->dscp << 2 | (old & 3);
	/* RFC 1624. */
	uint32_t sum = (uint16_t)~ip->hdr_checksum + (uint16_t)~rte_cpu_to_be_16(old) + rte_cpu_to_be_16(new);

	sum = (sum & 0xffff) + (sum >> 16);
	ip->hdr_checksum = ~(sum + (sum >> 16));
	ip->type_of_service = new;
	rte_mbuf_sched_traffic_class_set(pkt, action->class < 0 ? class_of_dscp[new >> 2] : action->class);
	action->packets++;
}

int main(int argc, char **argv)
{
	int used = rte_eal_init(argc, argv);

	REQUIRE(used >= 0 && (argc - used == 3 || argc - used == 4));
	unsigned burst = atoi(argv[used + 2]);

	REQUIRE(burst > 0 && burst <= LONGEST_BURST);
	start_ports(atoi(argv[used + 1]), POOL_CACHE);
	struct rte_fib *fib = make_fib(1024);
	struct rte_acl_ctx *acl = argc - used == 4 ? make_acl(argv[used + 3]) : NULL;

	REQUIRE(rte_fib_add(fib, RTE_IPV4(64, 0, 0, 0), 3, 1) == 0);
	if (acl)
		choose_algorithm(acl, burst);

	for (;;) {
		struct rte_mbuf *pkts[LONGEST_BURST];
		struct rte_ipv4_hdr *ip[LONGEST_BURST];
		const uint8_t *keys[LONGEST_BURST];
		uint32_t dst[LONGEST_BURST], matches[LONGEST_BURST];
		uint64_t hop[LONGEST_BURST];
		unsigned n = rte_eth_rx_burst(0, 0, pkts, burst), kept = 0;

		for (unsigned i = 0; i < n; i++) {
			ip[i] = ip_of(pkts[i]);
			keys[i] = &ip[i]->next_proto_id;
			dst[i] = rte_be_to_cpu_32(ip[i]->dst_addr);
		}
		rte_fib_lookup_bulk(fib, dst, hop, n);
		if (acl)
			rte_acl_classify(acl, keys, matches, n, 1);
		for (unsigned i = 0; i < n; i++) {
			if (!rewrite(pkts[i], ip[i], hop[i]))
				continue;
			if (acl)
				act(&actions[matches[i]], pkts[i], ip[i]);
			pkts[kept++] = pkts[i];
		}
		transmit(pkts, kept);
	}
}
