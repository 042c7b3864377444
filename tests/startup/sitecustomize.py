"""Runs first in every process of the tests. It spares them what takes a third of their time, and shows nothing."""

import atexit
import gc
import os

# Scanning torch's objects.
gc.set_threshold(100_000, 20, 100)
atexit.register(gc.freeze)
# Waiting for the disk, which matters only when the power fails.
os.fsync = lambda descriptor: None
