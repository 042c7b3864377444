"""Which engine each family gets, and what the plain one costs: `python -m tests.benchmarks.backbones [FAMILY ...]`."""

import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import datasets
import transformers

from latent_cot.evaluation.results import markdown_table
from latent_cot.portable.traits import Traits
from tests import families
from tests.helpers import lora, make_trainer, whole_batch

# A width of 128, and about the lengths of GSM8K-Aug: a question of 55 tokens, and a chain of 24.
SCALE = 4
ROWS = [{"question": "q" * (48 + 2 * row), "steps": ["s" * 24, "last"], "answer": "42"} for row in range(8)]
REPEATS = 2
CACHES = {"keys": "keys", "state": "keys and state", "none": "none"}


def step_seconds(trainer):
    """The median time of a PMPS step's forward and backward passes, after one that warms up."""
    batch = whole_batch(trainer)
    times = []
    for _ in range(REPEATS + 1):
        start = time.perf_counter()
        trainer.compute_loss(trainer.model.train(), batch).backward()
        times.append(time.perf_counter() - start)
    return median(times[1:])


def measure(family):
    """One row of the table."""
    with TemporaryDirectory() as folder:
        source = families.save(Path(folder, "backbone"), family, scale=SCALE)
        settings = {"rows": ROWS, "peft_config": lora(), "num_latents": 6}
        chosen = make_trainer(folder, source, **settings)
        engine = chosen.engine_choice.name
        seconds = step_seconds(chosen)
        cost = ""
        if engine == "packed":
            cost = f"{step_seconds(make_trainer(folder, source, engine='plain', **settings)) / seconds:.1f}×"
    return [f"`{family}`", engine, CACHES[Traits.of(chosen.model.backbone.config).cache], f"{seconds:.2f}", cost]


if __name__ == "__main__":
    datasets.disable_progress_bars()
    transformers.logging.disable_progress_bar()
    transformers.logging.set_verbosity_error()
    rows = [measure(family) for family in sys.argv[1:] or sorted(families.SETTINGS)]
    print(markdown_table(["Family", "Engine", "Cache", "Step, s", "Plain against packed"], rows))
