"""Run a long job in short pieces: on all cores, in bounded memory, and open to Ctrl-C."""

import threading
from collections.abc import Callable

from numba import config

# A piece is long enough to hide the interpreter's work around it, and short enough to share out evenly.
CHUNK_MICROSECONDS = 2000.0
# This keeps the temporary arrays of a piece within a core's own cache.
LONGEST_CHUNK = 8192


def run_in_chunks(work: Callable[[int, int], None], count: int, microseconds: float) -> None:
    """Call ``work(start, stop)`` over ``range(count)``, where one item takes about `microseconds`.

    The pieces do not depend on the number of threads, so neither do the results. The threads live for
    one call: a lasting pool, or Numba's own, would not survive a fork.
    """
    length = max(1, min(LONGEST_CHUNK, int(CHUNK_MICROSECONDS / microseconds)))
    if count <= length:
        if count:
            work(0, count)
        return
    starts = iter(range(0, count, length))
    lock = threading.Lock()
    failures: list[BaseException] = []

    def drain() -> None:
        try:
            while not failures:
                with lock:
                    start = next(starts, None)
                if start is None:
                    return
                work(start, min(start + length, count))
        except BaseException as failure:
            failures.append(failure)

    extra = min(config.NUMBA_NUM_THREADS, count // length) - 1
    helpers = [threading.Thread(target=drain, daemon=True) for _ in range(extra)]
    try:
        for helper in helpers:
            helper.start()
        drain()
        for helper in helpers if not failures else ():
            helper.join()
    except BaseException as failure:
        failures.append(failure)
    if failures:
        raise failures[0]
