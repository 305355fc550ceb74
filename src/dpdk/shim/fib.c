#include <rte_fib.h>
#include <rte_fib6.h>

#include "shim.h"

struct rte_fib *lw_fib4_create(const struct lw_fib_setup *setup)
{
	struct rte_fib_conf conf = {
		.type = RTE_FIB_DIR24_8,
		.default_nh = setup->default_hop,
		.max_routes = setup->routes,
		.dir24_8.nh_sz = setup->wide ? RTE_FIB_DIR24_8_4B : RTE_FIB_DIR24_8_2B,
		.dir24_8.num_tbl8 = setup->subtables,
	};

	return rte_fib_create(setup->name, setup->socket, &conf);
}

int lw_fib4_add(struct rte_fib *fib, uint32_t prefix, uint8_t length, uint32_t hop)
{
	return rte_fib_add(fib, prefix, length, hop);
}

void lw_fib4_lookup(struct rte_fib *fib, const uint32_t *addresses, uint64_t *hops, unsigned count)
{
	rte_fib_lookup_bulk(fib, (uint32_t *)addresses, hops, count);
}

void lw_fib4_free(struct rte_fib *fib)
{
	rte_fib_free(fib);
}

struct rte_fib6 *lw_fib6_create(const struct lw_fib_setup *setup)
{
	struct rte_fib6_conf conf = {
		.type = RTE_FIB6_TRIE,
		.default_nh = setup->default_hop,
		.max_routes = setup->routes,
		.trie.nh_sz = setup->wide ? RTE_FIB6_TRIE_4B : RTE_FIB6_TRIE_2B,
		.trie.num_tbl8 = setup->subtables,
	};

	return rte_fib6_create(setup->name, setup->socket, &conf);
}

/* An address is a byte array up to 24.07 and a struct of one since; void * suits both. */
int lw_fib6_add(struct rte_fib6 *fib, const uint8_t *prefix, uint8_t length, uint32_t hop)
{
	return rte_fib6_add(fib, (const void *)prefix, length, hop);
}

void lw_fib6_lookup(struct rte_fib6 *fib, const uint8_t *addresses, uint64_t *hops, unsigned count)
{
	rte_fib6_lookup_bulk(fib, (void *)addresses, hops, count);
}

void lw_fib6_free(struct rte_fib6 *fib)
{
	rte_fib6_free(fib);
}
