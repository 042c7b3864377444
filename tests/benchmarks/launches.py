"""What a GPU would pay for a small pass: the number of operators, and the host's time to call them.

The backbones have their full depth and a tiny width, so that the arithmetic takes almost no time.
"""

from collections import Counter
from dataclasses import replace
from statistics import median

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from latent_cot import LatentCoTForCausalLM, load_examples
from tests.benchmarks import sides
from tests.benchmarks.official import OfficialCODI
from tests.helpers import SUMS

TINY = {"gpt2": (("n_embd", 48),), "qwen": (("hidden_size", 56), ("intermediate_size", 64))}
RANK = 8
READS = {"_local_scalar_dense", "nonzero", "equal"}


class Operators(TorchDispatchMode):
    """Counts operators by name, views and allocations aside."""

    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        if not (operator.is_view or name == "_unsafe_view" or "empty" in name):
            self.names[name] += 1
        return operator(*args, **kwargs or {})

    @property
    def reads(self):
        """Those after which the host waits for the device."""
        return sum(self.names[name] for name in READS)


def tiny(data, name, **changes):
    """A shape of the benchmark at a tiny width, with GSM8K-Aug rows, six latents and bfloat16 weights."""
    shape = replace(sides.SHAPES["gpt2"], folder=sides.SHAPES[name].folder, family=sides.SHAPES[name].family)
    return sides.Setup(data, replace(shape, overrides=TINY[name], rank=RANK, **changes), "cpu", "bfloat16")


def stepper(setup, side, examples):
    """A function that takes the forward and the backward pass for encoded rows."""
    if side == "official":
        module = OfficialCODI(setup.backbone(), setup.shape.num_latents, setup.shape.rank).train()
        return lambda rows: setup.autocast()(module)(rows).backward()
    trainer = sides.our_trainer(setup, "pmps", examples, setup.shape.batch, checkpointing=False)
    module, trainer.current_gradient_accumulation_steps = trainer.accelerator.prepare(trainer.model), 1
    return lambda rows: trainer.training_step(module, trainer.data_collator(rows))


def answerer(setup, side):
    """A function that answers one encoded row."""
    shape, backbone = setup.shape, setup.backbone().eval()
    if side == "official":
        official = OfficialCODI(backbone, shape.num_latents, shape.rank).to(backbone.dtype).eval()
        return lambda row: official.answer([row], shape.text_tokens)
    model = LatentCoTForCausalLM.from_backbone(backbone, shape.num_latents, num_iterations=shape.num_iterations)
    model.config.answer_prefix_ids = setup.tokenizer.encode("The answer is:", add_special_tokens=False)
    lengths = {"min_new_tokens": shape.text_tokens, "max_new_tokens": shape.text_tokens, "pad_token_id": 0}
    return lambda row: model.generate_latent(torch.tensor([row["question_ids"]]), **lengths)


def counted(function, *args):
    with Operators() as operators:
        function(*args)
    return operators


def measure(setup, side, rounds):
    """The median operators of a step and of an answer, over `rounds` batches, and their times in float32."""
    size = setup.shape.batch
    examples = setup.examples(setup.shape.train_file, 0, rounds * size)
    rows = setup.encode(examples)
    batches, step, answer = (
        [rows[at : at + size] for at in range(0, len(rows), size)],
        stepper(setup, side, examples),
        answerer(setup, side),
    )
    steps, one = [counted(step, batch).names.total() for batch in batches], counted(answer, rows[0])
    result = {"step_operators": median(steps), "most_step_operators": max(steps)}
    result |= {"answer_operators": one.names.total(), "answer_reads": one.reads}

    # A CPU may only emulate bfloat16, and a real vocabulary would be most of a tiny model's arithmetic.
    overrides = (*setup.shape.overrides, ("vocab_size", 320), ("eos_token_id", 0), ("bos_token_id", 0))
    light = replace(setup, dtype="float32", shape=replace(setup.shape, family=None, overrides=overrides))
    examples = load_examples(SUMS[:2])
    step, answer, rows = stepper(light, side, examples), answerer(light, side), light.encode(examples)
    times = {"step_host_seconds": (step, rows), "answer_host_seconds": (answer, rows[0])}
    return result | {name: median(light.seconds(*call) for _ in range(1 + 2 * rounds)) for name, call in times.items()}
