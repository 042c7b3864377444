"""Checks a recipe on the device, precision and launcher at hand, by a few short runs that must agree."""

import gc
import platform
import resource
import sys
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import torch
from accelerate.utils import gather_object
from torch import Tensor
from transformers import PrinterCallback, TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_utils import IntervalStrategy, SaveStrategy

from ..errors import first_line
from ..evaluation.predicting import padded_batch
from ..files import versions
from ..model import LatentCoTForCausalLM
from ..model.weights import collect_tensors, is_partitioned, isolated_init
from ..storage import load_model
from ..training import LatentCoTTrainer
from .recipe import Recipe

TIMED_STEPS = 4
# Relative errors that rounding explains: in float32, where a GPU may use TF32, and in 16 bits.
EXACT_TOLERANCE = 0.02
ROUNDED_TOLERANCE = 0.25
# A loss is a mean of many terms, and so is much more exact than a gradient.
LOSS_SHARE = 0.1
# One step of AdamW with so large an epsilon moves each weight by about its gradient, under any launcher.
GRADIENT_STEP = {
    "max_steps": 1,
    "learning_rate": 100.0,
    "adam_epsilon": 100.0,
    "weight_decay": 0.0,
    "max_grad_norm": 0.0,
    "disable_dropout": True,
}


class Check(NamedTuple):
    """One line of the report."""

    name: str
    passed: bool | None  # `None` if it does not apply
    details: str

    def __str__(self) -> str:
        verdict = {True: "ok", False: "FAILED", None: "skipped"}[self.passed]
        return f"{self.name}: {verdict} ({self.details})"


class Step(NamedTuple):
    """The first step of a run."""

    loss: float
    gradient: Tensor  # of all that trains, flattened
    engine: str
    is_compiled: bool


class StepTimer(TrainerCallback):
    """Notes when each step has ended on the device."""

    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any) -> None:
        """Wait for the device, and look at the clock."""
        if args.device.type != "cpu":
            torch.accelerator.synchronize()
        self.ends.append(time.perf_counter())


def _relative_error(actual: Tensor, expected: Tensor) -> float:
    return float((actual.float().cpu() - expected.float().cpu()).norm() / expected.float().norm().cpu())


def _trained_values(trainer: LatentCoTTrainer) -> Tensor:
    names = [name for name, value in trainer.model.named_parameters() if value.requires_grad]
    return torch.cat(
        [value.float().flatten() for value in collect_tensors(trainer.model, names, masters=True).values()]
    )


def _answer_logits(model: LatentCoTForCausalLM, trainer: LatentCoTTrainer) -> Tensor:
    """The logits of an answer's first free token, which depend on every latent."""
    prompts = padded_batch(list(trainer.train_dataset[:2]["question_ids"]))
    torch.manual_seed(0)
    output = model.generate_latent(
        prompts["input_ids"],
        prompts["attention_mask"],
        max_new_tokens=len(model.config.answer_prefix_ids or []) + 1,
        return_dict_in_generate=True,
        output_logits=True,
        synced_gpus=is_partitioned(model),
    )
    assert output.logits is not None
    return output.logits[0]


class Doctor:
    """Runs the checks. Every rank makes one, and calls the same methods.

    Args:
        recipe: Its `output_dir` is not touched.
        folder: Holds the runs, and is the same for all ranks that share a disk.
    """

    def __init__(self, recipe: Recipe, folder: Path) -> None:
        self.recipe = recipe
        self.folder = folder
        self.data = recipe.load_data()[0], None
        self.runs = 0
        self.facts: dict[str, str] = {}
        is_rounded = recipe.args.bf16 or recipe.args.fp16 or recipe.dtype != "float32"
        self.tolerance = ROUNDED_TOLERANCE if is_rounded else EXACT_TOLERANCE

    def _trainer(self, backend: str | None = None, **settings: float | str) -> LatentCoTTrainer:
        """The recipe's trainer for one micro-batch a step, which neither evaluates nor publishes."""
        gc.collect()
        self.runs += 1
        changes: dict[str, Any] = {
            "output_dir": str(self.folder / f"run-{self.runs}"),
            "resume_from_checkpoint": None,
            "effective_batch_size": None,
            "gradient_accumulation_steps": 1,
            "lr_scheduler_type": "constant",
            "lr_scheduler_kwargs": None,
            "warmup_steps": 0,
            "eval_strategy": IntervalStrategy.NO,
            "save_strategy": SaveStrategy.NO,
            "torch_compile": backend is not None,
            "torch_compile_backend": backend,
            "torch_compile_mode": self.recipe.args.torch_compile_mode if backend else None,
            "report_to": [],
            "disable_tqdm": True,
        }
        changes |= dict.fromkeys(("push_to_hub", "load_best_model_at_end", "eval_on_start"), False)
        changes.update(settings)
        trainer = Recipe(self.recipe.run, replace(self.recipe.args, **changes)).build_trainer(self.data)
        trainer.remove_callback(PrinterCallback)
        return trainer

    def _first_step(self, backend: str | None = None, **settings: str) -> Step:
        trainer = self._trainer(backend, **GRADIENT_STEP, **settings)
        before = _trained_values(trainer)
        loss = trainer.train().training_loss
        is_compiled = trainer.model.compiled_step is not None
        return Step(loss, before - _trained_values(trainer), trainer.engine_choice.name, is_compiled)

    def _compare(self, name: str, actual: Step, expected: Step) -> Check:
        loss_error = abs(actual.loss / expected.loss - 1)
        gradient_error = _relative_error(actual.gradient, expected.gradient)
        passed = loss_error <= LOSS_SHARE * self.tolerance and gradient_error <= self.tolerance
        return Check(name, passed, f"the loss differs by {loss_error:.0e}, and the gradient by {gradient_error:.0e}")

    def check_engine(self, usual: Step) -> Check:
        """The packed engine's loss and gradient must be the plain computation's."""
        if usual.engine == "plain":
            return Check("engine", None, "this run is the plain computation itself")
        if self.recipe.run.method == "latent_sft":
            return Check("engine", None, "latent_sft has no plain computation")
        return self._compare("engine", usual, self._first_step(engine="plain"))

    def check_compiling(self, usual: Step) -> Check:
        """A compiled step must give the eager one's."""
        start = time.perf_counter()
        compiled = self._first_step(self.recipe.args.torch_compile_backend or "inductor")
        if not compiled.is_compiled:
            return Check("compiling", None, "this run has no step to compile")
        self.facts["first compiled step"] = f"{time.perf_counter() - start:.0f} s"
        return self._compare("compiling", compiled, usual)

    def _note_speed(self, trainer: LatentCoTTrainer, ends: list[float]) -> None:
        args = trainer.args
        seconds = median(later - earlier for earlier, later in pairwise(ends))
        if args.device.type == "cpu":
            device = platform.processor() or platform.machine()
            # In kilobytes, except on macOS.
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        else:
            device = torch.cuda.get_device_name() if args.device.type == "cuda" else args.device.type
            peak = torch.accelerator.max_memory_allocated()
        strategies = {"FSDP2": args.use_fsdp, "DeepSpeed": trainer.is_deepspeed_enabled, "DDP": args.world_size > 1}
        parameters, _ = trainer.model.parameter_counts()
        self.facts |= {
            "backbone": f"{trainer.model.backbone.config.model_type}, {parameters:,} parameters",
            "device": f"{args.world_size} x {args.device.type} ({device})",
            "distribution": next((name for name, is_used in strategies.items() if is_used), "none"),
            "precision": f"{self.recipe.dtype} weights, autocast {trainer.accelerator.mixed_precision}",
            "speed": f"{args.examples_per_step / seconds:.1f} examples/s, {seconds:.2f} s a step",
            "peak memory": f"{peak / 1e9:.1f} GB",
        }

    def check_saving(self) -> Check:
        """After a few steps, the checkpoint and the export must answer as the live model does. The steps are timed."""
        trainer = self._trainer(max_steps=TIMED_STEPS, save_strategy="steps", save_steps=TIMED_STEPS)
        timer = StepTimer()
        trainer.add_callback(timer)
        trainer.train()
        self._note_speed(trainer, timer.ends)
        trainer.save_model()
        live = _answer_logits(trainer.model.student, trainer)
        errors = []
        for source in (trainer.run.path, trainer.run.checkpoints()[-1]):
            with isolated_init():
                loaded = load_model(source).to(trainer.args.device)
            errors.append(_relative_error(_answer_logits(loaded, trainer), live))
        details = f"the export's logits differ by {errors[0]:.0e}, and the checkpoint's by {errors[1]:.0e}"
        return Check("saving", all(error <= self.tolerance for error in errors), details)

    def examine(self, compiles: bool) -> list[Check]:
        """Run every check. One that fails on any rank has failed."""
        checks = [self.check_saving()]
        usual = self._first_step()
        checks.append(self.check_engine(usual))
        if compiles:
            try:
                checks.append(self.check_compiling(usual))
            except RuntimeError as error:
                checks.append(Check("compiling", False, first_line(error)))
        of_ranks = zip(*gather_object([checks]), strict=True)
        return [next((check for check in same if check.passed is False), same[0]) for same in of_ranks]

    def report(self, checks: list[Check]) -> str:
        """A block of text for a bug report."""
        software = {"python": platform.python_version(), "system": platform.platform(), **versions()}
        if torch.version.cuda:
            software["cuda"] = torch.version.cuda
        facts = {"method": self.recipe.run.method} | self.facts | software
        return "\n".join(["```text", *map(str, checks), *(f"{name}: {value}" for name, value in facts.items()), "```"])
