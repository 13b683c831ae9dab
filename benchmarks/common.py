"""Timing for the benchmarks that track a ratio."""

import time
from collections.abc import Callable


def seconds(call: Callable[[], object]) -> float:
    """Return the processor time of one call, over all threads, as the mean of 50 ms of calls."""
    calls, began = 0, time.process_time()
    while calls == 0 or time.process_time() - began < 0.05:
        call()
        calls += 1
    return (time.process_time() - began) / calls


def ratio(peer: Callable[[], object], ours: Callable[[], object], rounds: int = 3) -> float:
    """Return the peer's best time over ours, after a call that warms ours up."""
    ours()
    timings = [(seconds(peer), seconds(ours)) for _ in range(rounds)]
    return min(theirs for theirs, _ in timings) / min(mine for _, mine in timings)
