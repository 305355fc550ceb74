#include <errno.h>

#include <rte_errno.h>
#include <rte_mbuf.h>
#include <rte_mbuf_pool_ops.h>

#include "shim.h"

#define MIRRORED(field) \
	_Static_assert(offsetof(struct lw_mbuf, field) == offsetof(struct rte_mbuf, field) && \
		       sizeof(((struct lw_mbuf *)0)->field) == sizeof(((struct rte_mbuf *)0)->field), \
		       "this DPDK keeps rte_mbuf." #field " elsewhere")

MIRRORED(buf_addr);
MIRRORED(data_off);
MIRRORED(refcnt);
MIRRORED(nb_segs);
MIRRORED(port);
MIRRORED(ol_flags);
MIRRORED(packet_type);
MIRRORED(pkt_len);
MIRRORED(data_len);
MIRRORED(buf_len);

struct rte_mempool *lw_pool_create(const char *name, unsigned count, unsigned cache,
				   uint16_t frame_room, int socket, bool for_dma)
{
	struct rte_pktmbuf_pool_private layout = {
		.mbuf_data_room_size = RTE_PKTMBUF_HEADROOM + frame_room,
	};
	/* Without hugepages, a buffer that may not cross a page takes a whole one. */
	unsigned flags = for_dma ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG;
	struct rte_mempool *pool = rte_mempool_create_empty(
		name, count, sizeof(struct rte_mbuf) + layout.mbuf_data_room_size, cache,
		sizeof(layout), socket, flags);

	if (pool == NULL)
		return NULL;
	int result = rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);

	if (result == 0) {
		rte_pktmbuf_pool_init(pool, &layout);
		result = rte_mempool_populate_default(pool);
	}
	if (result < 0) {
		rte_mempool_free(pool);
		rte_errno = -result;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

unsigned lw_pool_in_use(const struct rte_mempool *pool)
{
	return rte_mempool_in_use_count(pool);
}

int lw_alloc_bulk(struct rte_mempool *pool, struct lw_mbuf **mbufs, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, (struct rte_mbuf **)mbufs, count);
}

void lw_free_bulk(struct lw_mbuf **mbufs, unsigned count)
{
	rte_pktmbuf_free_bulk((struct rte_mbuf **)mbufs, count);
}

int lw_join_pieces(struct lw_mbuf *head)
{
	struct rte_mbuf *mbuf = (struct rte_mbuf *)head;
	uint32_t length = 0;

	/* DPDK checks the room by pkt_len, which the pcap driver cuts to 16 bits. */
	for (const struct rte_mbuf *piece = mbuf; piece != NULL; piece = piece->next)
		length += piece->data_len;
	if (length != mbuf->pkt_len || rte_pktmbuf_linearize(mbuf) != 0)
		return -ENOSPC;
	return 0;
}
