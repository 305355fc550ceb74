#include <linux/mempolicy.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "shim.h"

#define HUGE_PAGE ((size_t)2 << 20)

static size_t whole_pages(size_t bytes)
{
	return (bytes + HUGE_PAGE - 1) & -HUGE_PAGE;
}

void *lw_pages_reserve(size_t bytes, int node)
{
	size_t length = whole_pages(bytes);
	char *mapped = mmap(NULL, length + HUGE_PAGE, PROT_READ | PROT_WRITE,
			    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (mapped == MAP_FAILED)
		return NULL;
	/* Only an aligned stretch can become a huge page. */
	size_t skipped = -(uintptr_t)mapped & (HUGE_PAGE - 1);
	char *start = mapped + skipped;

	if (skipped > 0)
		munmap(mapped, skipped);
	munmap(start + length, HUGE_PAGE - skipped);

	/* These are hints: the table works without them. */
	madvise(start, length, MADV_HUGEPAGE);
	madvise(start, length, MADV_DONTDUMP);
	if (node >= 0 && node < 64) {
		unsigned long nodes = 1ul << node;

		syscall(SYS_mbind, start, length, MPOL_PREFERRED, &nodes, 65, 0);
	}
	return start;
}

void lw_pages_release(void *start, size_t bytes)
{
	munmap(start, whole_pages(bytes));
}

void lw_trim_heap(void)
{
#ifdef __GLIBC__
	malloc_trim(0);
#endif
}
