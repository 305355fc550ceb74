"""The search for the highest rate that a forwarder holds. Each trial costs a start, so it makes few."""

import math
from dataclasses import dataclass

from .trial import OVERLOAD, Outcome

# It ends when a rate was held, and one this much higher was not.
PRECISION = 1.08
MOST_TRIALS = 10
# In Mpps. Below this, queues would take too long to fill.
LEAST_RATE = 0.05


@dataclass
class Search:
    # The one to try next.
    rate: float
    best: Outcome | None = None
    too_high: float = math.inf
    trials: int = 0

    @property
    def done(self) -> bool:
        near = self.best is not None and round(self.too_high / self.best.rate, 6) <= PRECISION
        return near or self.too_high <= LEAST_RATE or self.trials >= MOST_TRIALS

    def learn(self, outcome: Outcome) -> None:
        # Strides lengthen, in case the start was far off.
        stride = min(PRECISION**2**self.trials, 2)
        self.trials += 1
        if outcome.held:
            self.best = outcome
            # To send more leaves less time to take in, so the answer is short of what this intake would allow.
            guess = max(self.rate * stride, math.sqrt(self.rate * outcome.seen.received / OVERLOAD))
        else:
            self.too_high = self.rate
            guess = max(min(self.rate / stride, outcome.seen.sustained), LEAST_RATE)
        if self.best:
            middle = math.sqrt(self.best.rate * self.too_high)
            guess = min(guess, middle) if outcome.held else middle
        self.rate = guess
