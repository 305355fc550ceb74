/*
 * Preloaded into the peers, so that their memory lies as Laneway's does on a machine with no
 * hugepages reserved.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include <rte_malloc.h>
#include <rte_mempool.h>

#define HUGE_PAGE (2 << 20)
#define FIB_TABLE (16 << 20)

/*
 * DPDK would give each buffer a 4 KiB page of its own. Every header then falls in the same few
 * cache sets, which no deployed router suffers, and l3fwd loses up to half its speed.
 */
struct rte_mempool *rte_mempool_create_empty(const char *name, unsigned count, unsigned size,
					     unsigned cache, unsigned private, int socket, unsigned flags)
{
	typeof(rte_mempool_create_empty) *create = dlsym(RTLD_NEXT, __func__);

	return create(name, count, size, cache, private, socket, flags | RTE_MEMPOOL_F_NO_IOVA_CONTIG);
}

/* Laneway's routing table asks for transparent huge pages, so rte_fib's gets them too. */
void *rte_zmalloc_socket(const char *type, size_t size, unsigned align, int socket)
{
	typeof(rte_zmalloc_socket) *allocate = dlsym(RTLD_NEXT, __func__);
	size_t rounded = RTE_ALIGN_CEIL(size, HUGE_PAGE);
	void *table;

	if (size < FIB_TABLE || (table = aligned_alloc(HUGE_PAGE, rounded)) == NULL)
		return allocate(type, size, align, socket);
	madvise(table, rounded, MADV_HUGEPAGE);
	return memset(table, 0, rounded);
}
