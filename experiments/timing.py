"""Rivals take turns in short bursts and the median ratio counts, so that load hits both alike."""

import statistics
import time

from common import row

TURNS = 9


class Pause:
    """Adds up the time spent on simulating customers, which is taken off the clock."""

    total = 0.0

    def __enter__(self):
        self.total -= time.perf_counter()

    def __exit__(self, *_):
        self.total += time.perf_counter()


PAUSE = Pause()


def seconds(work, repeats):
    started = time.perf_counter() - PAUSE.total
    for _ in range(repeats):
        work()
    return (time.perf_counter() - PAUSE.total - started) / repeats


def race(name, ours, theirs, repeats, share=1):
    """Print both times and their ratio. `share` is the number of runs in one of our calls."""
    turns = [
        (seconds(ours, repeats[0]) / share, seconds(theirs, repeats[1])) for _ in range(TURNS + 1)
    ]
    mine, other = (statistics.median(times) for times in zip(*turns[1:], strict=True))
    ratio = statistics.median(b / a for a, b in turns[1:])
    verdict = f"{ratio:.2f} times faster" if ratio >= 1 else f"{1 / ratio:.2f} times the time"
    row(name, f"{mine * 1e3:.4g} ms", f"{other * 1e3:.4g} ms", verdict)
