"""Asks `math-verify` in a process of its own.

Its own time limit needs signals, which work only in the main thread and cannot stop a long multiplication. A process
can be killed from anywhere.
"""

import atexit
import json
import logging
import os
import subprocess
import sys
import threading
from pathlib import Path

logger = logging.getLogger(__name__)

TIME_LIMIT_SECONDS = 5.0
MAX_CHARS = 1_000


class Verifier:
    """One worker process, started at the first question and again after each that it did not survive."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[str] | None = None
        self.owner = os.getpid()

    def _start(self) -> "subprocess.Popen[str]":
        # -P keeps this folder off the path, where `numbers.py` would hide the standard library's.
        command = [sys.executable, "-P", str(Path(__file__).with_name("latex_worker.py"))]
        pipe = subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True)
        assert process.stdout is not None
        if not process.stdout.readline():
            raise RuntimeError("math-verify did not start, so LaTeX cannot be graded. Run `pip install math-verify`.")
        self.process = process
        self.owner = os.getpid()
        return process

    def stop(self) -> None:
        """End the worker. A forked child leaves its parent's worker alone."""
        process = self.process
        self.process = None
        if process is not None and self.owner == os.getpid():
            process.kill()
            process.communicate()

    def __call__(self, given: str, reference: str, search: bool = False) -> bool:
        """With `search`, math-verify itself looks for the answer in `given`."""
        if max(len(given), len(reference)) > MAX_CHARS:
            return False
        with self.lock:
            if self.process is not None and (self.owner != os.getpid() or self.process.poll() is not None):
                self.stop()
            process = self.process or self._start()
            assert process.stdin is not None and process.stdout is not None
            timer = threading.Timer(TIME_LIMIT_SECONDS, process.kill)
            verdict = ""
            try:
                timer.start()
                print(json.dumps([given, reference, search]), file=process.stdin, flush=True)
                verdict = process.stdout.readline()
            finally:
                timer.cancel()
                if not verdict:
                    self.stop()
        if not verdict:
            logger.warning(f"Comparing {given[:40]!r} took over {TIME_LIMIT_SECONDS:g} s, so it counts as wrong.")
        return verdict.strip() == "true"


latex_match = Verifier()
atexit.register(latex_match.stop)
