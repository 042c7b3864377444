"""What a GPU would pay for a small pass: the number of operators, and the host's time to call them.

The backbones have their full depth, a tiny width and a tiny vocabulary, so that the arithmetic takes almost no time.
"""

from collections import Counter
from dataclasses import replace
from statistics import median

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from latent_cot import LatentCoTForCausalLM
from tests.benchmarks import sides
from tests.benchmarks.official import OfficialCODI
from tests.helpers import SUMS

TINY = {"gpt2": (("n_embd", 48),), "qwen": (("hidden_size", 56), ("intermediate_size", 64))}
RANK, VOCABULARY = 8, 320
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
    """A shape of the benchmark made tiny, with six latents and bfloat16 weights."""
    overrides = (*TINY[name], ("vocab_size", VOCABULARY), ("eos_token_id", 0), ("bos_token_id", 0))
    shape = replace(sides.SHAPES["gpt2"], folder=sides.SHAPES[name].folder, family=None, overrides=overrides, rank=RANK)
    return sides.Setup(data, replace(shape, **changes), "cpu", "bfloat16")


def real_rows(data, count):
    """GSM8K-Aug rows at the lengths that GPT-2's tokenizer gives them, with ids that fit the vocabulary."""
    setup = sides.Setup(data, sides.SHAPES["gpt2"], "cpu", "float32")
    return within_vocabulary(setup.encode(setup.examples(setup.shape.train_file, 0, count)))


def within_vocabulary(rows):
    return [row | {key: [n % VOCABULARY for n in row[key]] for key in row if key.endswith("_ids")} for row in rows]


def stepper(setup, side):
    """A function that takes the forward and the backward pass for encoded rows."""
    if side == "official":
        module = OfficialCODI(setup.backbone(), setup.shape.num_latents, setup.shape.rank).train()
        return lambda rows: (setup.autocast()(module)(rows).backward(), module.zero_grad())
    trainer = sides.our_trainer(
        setup, "pmps", SUMS, setup.shape.batch, checkpointing=False, torch_compile=side == "compiled"
    )
    module, trainer.current_gradient_accumulation_steps = trainer.accelerator.prepare(trainer.model), 1
    return lambda rows: (trainer.training_step(module, trainer.data_collator(rows)), module.zero_grad())


def answerer(setup, side):
    """A function that answers one encoded row."""
    shape, backbone = setup.shape, setup.backbone().eval()
    if side == "official":
        official = OfficialCODI(backbone, shape.num_latents, shape.rank).to(backbone.dtype).eval()
        return lambda row: official.answer([row], shape.text_tokens)
    model = LatentCoTForCausalLM.from_backbone(backbone, shape.num_latents, num_iterations=shape.num_iterations)
    model.config.answer_prefix_ids = setup.tokenizer.encode("The answer is:", add_special_tokens=False)
    lengths = {"min_new_tokens": shape.text_tokens, "max_new_tokens": shape.text_tokens, "pad_token_id": 0}
    if side == "compiled":
        model.compile()
    return lambda row: model.generate_latent(torch.tensor([row["question_ids"]]), **lengths)


def counted(function, *args):
    with Operators() as operators:
        function(*args)
    return operators


def measure(setup, side, rounds):
    """The operators of a step, over `rounds` batches, and of an answer; and the time of each for one row."""
    size, step = setup.shape.batch, stepper(setup, side)
    rows = real_rows(setup.data, rounds * size)
    steps = [counted(step, rows[start : start + size]).names.total() for start in range(0, len(rows), size)]
    one = counted(answerer(setup, side), rows[0])
    result = {"step_operators": median(steps), "most_step_operators": max(steps)}
    result |= {"answer_operators": one.names.total(), "answer_reads": one.reads}

    # A CPU may only emulate bfloat16.
    setup = replace(setup, dtype="float32")
    calls = {"step_seconds": (stepper(setup, side), rows[:1]), "answer_seconds": (answerer(setup, side), rows[0])}
    return result | {name: median(setup.seconds(*call) for _ in range(1 + 2 * rounds)) for name, call in calls.items()}


def compiled(setup, rounds):
    """The host's time for a step and an answer on one row. The sides take turns, after a first call that compiles."""
    setup = replace(setup, dtype="float32")
    rows = real_rows(setup.data, 1)
    result = {}
    for name, make, argument in [("step", stepper, rows), ("answer", answerer, rows[0])]:
        functions = {side: make(setup, side) for side in ("compiled", "ours", "official")}
        first = {side: setup.seconds(function, argument) for side, function in functions.items()}
        turns = [[setup.seconds(function, argument) for function in functions.values()] for _ in range(5 * rounds)]
        result[name] = dict(zip(functions, map(median, zip(*turns, strict=True)), strict=True))
        result[name]["seconds_to_compile"] = first["compiled"]
        print(name, result[name], flush=True)
    return result
