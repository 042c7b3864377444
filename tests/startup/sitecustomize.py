"""Runs first in every process of the tests. Otherwise a quarter of their time goes to scanning torch's objects."""

import atexit
import gc

gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)
