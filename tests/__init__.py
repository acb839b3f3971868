"""This runs first, both under pytest and in the processes that tests start."""

import atexit
import gc

# A full collection walks the objects of every loaded library, which takes seconds in all.
gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)
