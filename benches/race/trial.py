"""Whether a forwarder holds a rate: it keeps a link of that rate full, while it takes in a quarter more.

Both matter. A scheduler has a choice only while queues stand, and what a router is too slow to take in, its NIC
drops with no regard to class. The inputs offer as much as is taken, so only the link's rate has to be set.
"""

import time
from collections import deque
from statistics import fmean
from typing import NamedTuple

from .runner import Runner

OVERLOAD, FULL = 1.25, 0.97
WINDOW = 0.1
# Other work on the machine can only slow a window down, so a minority of the latest ones is proof enough.
ENOUGH, LATEST = 2, 5
# Seconds for which to wait while a shaper spends the credit that it saved as it started.
PATIENCE = 3


class Window(NamedTuple):
    """In Mpps."""

    received: float
    sent: float

    @property
    def sustained(self) -> float:
        """The rate for which it both took in and sent enough."""
        return min(self.received / OVERLOAD, self.sent)

    def holds(self, rate: float) -> bool:
        return self.received >= OVERLOAD * rate and FULL * rate <= self.sent <= rate / FULL

    def exceeds(self, rate: float) -> bool:
        """This proves nothing either way: packets that pass on credit have not waited."""
        return self.received >= OVERLOAD * rate and self.sent > rate / FULL


class Outcome(NamedTuple):
    rate: float
    held: bool
    # The mean of the windows that held, or else the best.
    seen: Window

    def discounted(self, share: float) -> "Outcome":
        """With only this share of what was received taken to count."""
        seen = Window(self.seen.received * share, self.seen.sent)
        return Outcome(self.rate, self.held and seen.holds(self.rate), seen)


def run(runner: Runner, rate: float) -> Outcome:
    """The runner must be new, and shaped to `rate` Mpps."""
    case = runner.case
    # Until this many more have come than gone, the surplus may be filling the queues and not be dropped.
    room = case.limit * (case.subscribers or len(case.dscps))
    latest, proofs = deque[Window](maxlen=LATEST), deque[Window | None](maxlen=LATEST)
    with runner.running():
        # Subscribers' state is paged in, and their buckets are emptied.
        time.sleep(0.4 + case.subscribers / 40_000 if case.subscribers else WINDOW)
        received, sent = runner.received(), runner.sent()
        impatient_at = sent.time + PATIENCE
        # Every window that holds adds to the surplus, so this ends.
        while sum(not window.holds(rate) for window in latest) <= LATEST - ENOUGH:
            standing, before = received.packets - sent.packets >= room, (received, sent)
            time.sleep(WINDOW)
            received, sent = runner.received(), runner.sent()
            window = Window(received.mpps_since(before[0]), sent.mpps_since(before[1]))
            if window.exceeds(rate) and sent.time < impatient_at:
                continue
            latest.append(window)
            proofs.append(window if standing and window.holds(rate) else None)
            if len(held := [window for window in proofs if window]) >= ENOUGH:
                return Outcome(rate, True, Window(*map(fmean, zip(*held, strict=True))))
    return Outcome(rate, False, max(latest, key=lambda window: window.sustained))
