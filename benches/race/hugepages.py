"""Hugepages for as long as the race lasts."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import subscribers
from .cases import Case

POOL = Path("/sys/kernel/mm/hugepages/hugepages-2048kB")
PAGE_MEBIBYTES = 2
BUFFER_BYTES = 2560


def of_buffers(case: Case, queued: int) -> int:
    """In MiB, as are the others. There are also buffers in the captures, the rings and the ports' own queues."""
    return (queued + case.inputs * case.frames + 32768) * BUFFER_BYTES >> 20


def of_forwarder(case: Case) -> int:
    """Laneway or a peer of ours, which has a table of 64 MiB and up to 2 KiB for each pipe."""
    return 128 + case.subscribers // 512 + of_buffers(case, subscribers.buffers(case))


def of_l3fwd(case: Case) -> int:
    """It has tables for both families, and keeps every route in hugepages."""
    return 320 + 768 * case.million_routes + of_buffers(case, 0)


def read(name: str) -> int:
    return int((POOL / name).read_text())


def available() -> int:
    return read("free_hugepages") - read("resv_hugepages")


@contextmanager
def reserved(mebibytes: int) -> Iterator[None]:
    """Adds as many as are missing, and takes those away afterwards."""
    if not POOL.exists():
        raise SystemExit("the race needs hugepages of 2 MiB; boot a kernel that has CONFIG_HUGETLBFS")
    total, wanted = POOL / "nr_hugepages", -(-mebibytes // PAGE_MEBIBYTES)
    before, missing = read(total.name), wanted - available()
    if missing <= 0:
        yield
        return
    need = f"these cases need {mebibytes} MiB of free hugepages"
    try:
        try:
            total.write_text(str(before + missing))
        except OSError as error:
            raise SystemExit(
                f"{need}, and cannot reserve them ({error.strerror}). Run the race as root, or first:\n"
                f"  echo {before + missing} | sudo tee {total}"
            ) from None
        if available() < wanted:
            raise SystemExit(
                f"{need}, and the kernel found {available() * PAGE_MEBIBYTES} MiB. Name fewer cases or policies, "
                "or free some memory and try again after:\n"
                "  echo 3 | sudo tee /proc/sys/vm/drop_caches; echo 1 | sudo tee /proc/sys/vm/compact_memory"
            )
        yield
    finally:
        if read(total.name) != before:
            total.write_text(str(before))
