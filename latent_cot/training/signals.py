"""Saves a checkpoint when the scheduler asks the job to end."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from transformers import TrainerCallback


class SaveOnTermination(TrainerCallback):
    """After SIGTERM on any rank, all ranks finish the step, save, and stop."""

    def __init__(self) -> None:
        self.received = self.stopped = False
        self.group: Any = None

    @contextmanager
    def listening(self, world_size: int) -> Iterator[None]:
        """Catch SIGTERM inside the block. Only the main thread can."""
        self.received = self.stopped = False
        if world_size > 1 and self.group is None:
            # On the CPU, so that asking the other ranks never waits for a GPU.
            self.group = dist.new_group(backend="gloo")
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "received", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.stopped = self.received
        if self.group is not None:
            votes = torch.tensor(int(self.received))
            dist.all_reduce(votes, group=self.group)
            self.stopped = bool(votes)
        if self.stopped:
            control.should_save = control.should_training_stop = True
            control.should_evaluate = False
