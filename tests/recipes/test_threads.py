from types import SimpleNamespace

import psutil
import torch

from latent_cot.data.builtin import tasks
from latent_cot.recipes import threads
from latent_cot.recipes.recipe import Recipe


def test_threads_follow_the_cores_that_others_leave(monkeypatch):
    # Seconds of one on four cores: what this process computed, and what was idle.
    windows, total, chosen = [(3.9, 0.0), (2.0, 0.0), (0.2, 0.0), (1.0, 1.1), (1.0, 2.9)], [0.0, 0.0, 0.0], []
    monkeypatch.setattr(threads, "read", lambda: threads.Reading(*total))
    monkeypatch.setattr(threads, "time", SimpleNamespace(monotonic=lambda: total[0]))
    monkeypatch.setattr(threads, "_usual_threads", lambda: 3)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    callback = threads.FreeCoresCallback()
    for window in windows:
        total[:] = map(sum, zip(total, (1, *window), strict=True))
        callback.on_step_begin(), callback.on_step_begin()
    assert chosen == [3, 2, 1, 2, 3]


def test_a_reading_counts_this_process_and_the_idle_cores():
    reading = threads.read()
    assert reading.own > 0 and 0 < reading.idle <= sum(map(sum, psutil.cpu_times(percpu=True)))


def test_the_demo_adapts_unless_the_user_has_chosen(monkeypatch, tmp_path):
    monkeypatch.setattr(tasks, "SIZES", dict.fromkeys(tasks.SIZES, 8))
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    for adapts in (False, True):
        callbacks = (
            Recipe.from_command_line(["--output_dir", str(tmp_path), "--use_cpu"])
            .build_trainer()
            .callback_handler.callbacks
        )
        assert any(isinstance(each, threads.FreeCoresCallback) for each in callbacks) == adapts
        monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
