"""Coconut: stage by stage, the chain's first steps give way to latents, each of which is the state before it.

stage s   Q <bot> z_1 … z_{c·s} <eot> (the steps after the first s) ### answer
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adagrad, Optimizer
from transformers import TrainerCallback, TrainerControl, TrainerState

from ..data import Row, TextFormat
from ..engine import fork, pack, targets
from ..errors import LatentCoTError
from ..files import JSONObject
from ..model import LatentCoTConfig, LatentCoTForCausalLM
from ..training import (
    Batch,
    Counts,
    LatentCoTTrainer,
    LatentCoTTrainingConfig,
    Loss,
    Outputs,
    TrainingModule,
    setting,
    token_mean,
)

FORMAT = TextFormat(
    prompt_template="{question}\n",
    step_separator="",
    step_ending="\n",
    answer_prefix="",
    answer_template="### {answer}",
)
RESETS = ("stage", "epoch", "never")


@dataclass
class CoconutConfig(LatentCoTTrainingConfig):
    """The settings of [`CoconutTrainer`]."""

    latents_per_step: int = setting(2, "c, the latents that replace one step.", 1)
    max_stage: int = setting(3, "S. After stage S, no step is written.", 1)
    first_stage: int = setting(0, "Where the curriculum starts; 1 suits a model that writes chains already.", 0)
    epochs_per_stage: int = setting(3, "The length of a stage, in a run that is set in epochs.", 1)
    steps_per_stage: int | None = setting(None, "The same in steps. With max_steps, an equal share by default.", 1)
    uniform_prob: float = setting(0.0, "The chance that an example draws its own stage.", 0, 1)
    pad_latent_to_max: bool = setting(True, "After stage S, give short chains c·S latents too.")
    reset_optimizer: str = setting("stage", "Forget AdamW's moments at each stage, epoch (as released), or never.")

    def __post_init__(self) -> None:
        if self.reset_optimizer not in RESETS:
            raise LatentCoTError(f"reset_optimizer must be one of {', '.join(RESETS)}, not {self.reset_optimizer!r}.")
        super().__post_init__()

    def latents_at(self, stage: int) -> int:
        """The number of latents at a stage, and at inference after it."""
        return self.latents_per_step * min(stage, self.max_stage)


class CoconutBatch(Batch, total=False):
    """Each row is at a stage of its own."""

    most_latents: int  # that any row may have
    kept_steps: Tensor  # (B,) `<bot>` and the row's own latents


def stage_layout(rows: list[Row], stages: list[int], most_latents: int, args: CoconutConfig) -> CoconutBatch:
    """The trunk holds each question, and the tail `<eot>` with what is still written at the row's stage."""
    written = []
    num_latents = []
    for row, stage in zip(rows, stages, strict=True):
        num_steps = len(row["step_ends"])
        is_final = stage > args.max_stage
        replaced_steps = num_steps if is_final else min(stage, num_steps)
        first_written = [0, *row["step_ends"]][replaced_steps]
        written.append(row["chain_ids"][first_written:] + row["answer_ids"])
        num_latents.append(args.latents_at(num_steps if is_final and not args.pad_latent_to_max else stage))
    trunk = pack([row["question_ids"] for row in rows])
    tail = pack([[0, *text[:-1]] for text in written], tail=True)
    return CoconutBatch(
        trunk=trunk,
        fork=fork(trunk, [len(row["question_ids"]) for row in rows]),
        tail=tail,
        targets=targets(tail, 0, written),
        most_latents=most_latents,
        kept_steps=1 + torch.tensor(num_latents),
        counts={"ce": sum(map(len, written))},
    )


class CoconutModule(TrainingModule):
    """Every row takes the batch's most latents, and its tail sees only its own."""

    takes_steps = True

    def forward(self, batch: CoconutBatch) -> Outputs:
        bot, eot = self.student.marker_embeddings()
        branch = self.branch(batch, bot, batch["most_latents"])
        states = [branch.state]
        for _ in range(batch["most_latents"]):
            states.append(branch.step(branch.state))
        tail = branch.finish(batch["tail"], [eot], batch["kept_steps"])[-1]
        # The tail needs only the last step's keys, but FSDP gathers a layer only if its output gets a gradient.
        tail = tail + 0 * branch.state[0, 0]
        return {"ce": self.cross_entropy(tail, batch["targets"]), "latents": torch.stack(states, dim=1)[:, 1:]}


def _reset_optimizer(optimizer: Optimizer, in_place: bool) -> None:
    """Drop the state, which the optimiser builds again as at its first step. DeepSpeed holds on to its tensors."""
    # Adagrad builds its state only in its constructor.
    if not in_place and not isinstance(getattr(optimizer, "optimizer", optimizer), Adagrad):
        optimizer.state.clear()
        return
    for state in optimizer.state.values():
        for name, value in state.items():
            # bitsandbytes keeps its code books beside the moments.
            if not name.startswith("qmap"):
                state[name] = value.zero_() if torch.is_tensor(value) else 0


class CurriculumCallback(TrainerCallback):
    """Derives the stage from the step alone, so that a run resumes anywhere, and keeps the model's N at it."""

    def __init__(self, args: CoconutConfig, config: LatentCoTConfig) -> None:
        self.args = args
        self.config = config
        self.epoch_steps = self.stage_steps = 1
        # Of the latest step. Outside training, that of a finished run.
        self.stage = args.max_stage + 1

    def stage_at(self, step: int) -> int:
        """The stage of the step that follows `step` finished ones."""
        return min(self.args.first_stage + step // self.stage_steps, self.args.max_stage + 1)

    def enter(self, step: int) -> None:
        """Go to the stage of the step that follows `step` finished ones."""
        self.stage = self.stage_at(max(step, 0))
        self.config.num_latents = self.args.latents_at(self.stage)

    def on_train_begin(self, args: CoconutConfig, state: TrainerState, control: TrainerControl, **kwargs: Any) -> None:
        self.epoch_steps = math.ceil(len(kwargs["train_dataloader"]) / args.gradient_accumulation_steps)
        share = max(args.max_steps // max(args.max_stage + 2 - args.first_stage, 1), 1)
        by_default = share if args.max_steps > 0 else args.epochs_per_stage * self.epoch_steps
        self.stage_steps = args.steps_per_stage or by_default
        self.enter(state.global_step - 1)

    def on_step_begin(self, args: CoconutConfig, state: TrainerState, control: TrainerControl, **kwargs: Any) -> None:
        before = self.stage
        self.enter(state.global_step)
        due = {"stage": self.stage != before, "epoch": state.global_step % self.epoch_steps == 0, "never": False}
        if due[args.reset_optimizer]:
            _reset_optimizer(kwargs["optimizer"], in_place=args.deepspeed_plugin is not None)

    def on_train_end(self, args: CoconutConfig, state: TrainerState, control: TrainerControl, **kwargs: Any) -> None:
        if args.load_best_model_at_end and state.best_model_checkpoint:
            self.enter(state.best_global_step - 1)


class CoconutTrainer(LatentCoTTrainer):
    """Trains with cross-entropy on all that follows `<eot>`. See [`LatentCoTTrainer`] for the arguments."""

    method = "coconut"
    config_class = CoconutConfig
    needs_steps = True
    curriculum: CurriculumCallback

    def text_format(self) -> TextFormat:
        return FORMAT

    def inference_settings(self, model: LatentCoTForCausalLM) -> JSONObject:
        return {"feedback": "identity", "use_markers": True, "num_latents": self.args.latents_at(self.args.max_stage)}

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        opening = self.encoder.ids("<<")
        if opening and not self.continues_same_method:
            model.start_markers_at(opening[0])
        self.curriculum = CurriculumCallback(self.args, model.config)
        return CoconutModule(model)

    def own_callbacks(self) -> list[TrainerCallback]:
        return [self.curriculum]

    def plan_batch(self, batch: Batch, micro_step: int | None) -> CoconutBatch:
        args = self.args
        rows = batch["examples"].rows
        draw = self.step_generator(micro_step)
        training = micro_step is not None
        stage = self.curriculum.stage_at(self.state.global_step) if training else self.curriculum.stage
        chance = args.uniform_prob if training else 0
        stages = [int(draw.integers(len(row["step_ends"]) + 1)) if draw.random() < chance else stage for row in rows]
        # Not the batch's own maximum: every rank must take the same number of passes.
        most_latents = args.latents_at(args.max_stage if chance else stage)
        return {**batch, **stage_layout(rows, stages, most_latents, args)}

    def compute_loss(
        self, model: nn.Module, inputs: Batch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Loss:
        """The loss of one micro-batch, as the class describes it."""
        outputs = model(inputs)
        loss = token_mean(outputs["ce"], "ce", num_items_in_batch)
        return self.report(loss, {"ce": loss, "stage": float(self.curriculum.stage)}, outputs, return_outputs)
