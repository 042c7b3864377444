"""Coconut: stage by stage, the chain's first steps give way to latents, each of which is the state before it.

stage s   Q <bot> z_1 … z_{c·s} <eot> (the steps after the first s) ### answer
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from transformers import TrainerCallback

from ..data import Row, TextFormat
from ..engine import fork, pack, targets
from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from ..training import (
    Batch,
    Counts,
    LatentCoTTrainer,
    LatentCoTTrainingConfig,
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


def at_stages(rows: list[Row], stages: list[int], most_latents: int, args: CoconutConfig) -> Batch:
    """The trunk holds each question, and the tail `<eot>` with what is still written at the row's stage."""
    written, latents = [], []
    for row, stage in zip(rows, stages, strict=True):
        steps, final = len(row["step_ends"]), stage > args.max_stage
        cut = [0, *row["step_ends"]][steps if final else min(stage, steps)]
        written.append(row["chain_ids"][cut:] + row["answer_ids"])
        latents.append(args.latents_at(steps if final and not args.pad_latent_to_max else stage))
    trunk, tail = pack([row["question_ids"] for row in rows]), pack([[0, *text[:-1]] for text in written], tail=True)
    return {
        "trunk": trunk,
        "fork": fork(trunk, [len(row["question_ids"]) for row in rows]),
        "tail": tail,
        "targets": targets(tail, 0, written),
        "most_latents": most_latents,
        "kept_steps": 1 + torch.tensor(latents),
        "counts": {"ce": sum(map(len, written))},
    }


class CoconutModule(TrainingModule):
    """Every row takes the batch's most latents, and its tail sees only its own."""

    takes_steps = True

    def forward(self, batch: Batch) -> Outputs:
        bot, eot = self.student.marker_embeddings()
        branch = self.branch(batch, bot, batch["most_latents"])
        states = [branch.state]
        for _ in range(batch["most_latents"]):
            states.append(branch.step(branch.state))
        tail = branch.finish(batch["tail"], [eot], batch["kept_steps"])[-1]
        return {"ce": self.cross_entropy(tail, batch["targets"]), "latents": torch.stack(states, dim=1)[:, 1:]}


class Curriculum(TrainerCallback):
    """Derives the stage from the step alone, so that a run resumes anywhere, and keeps the model's N at it."""

    def __init__(self, args: CoconutConfig, config: Any) -> None:
        self.args, self.config = args, config
        self.epoch_steps = self.stage_steps = 1
        # Of the latest step. Outside training, that of a finished run.
        self.stage = args.max_stage + 1

    def stage_at(self, step: int) -> int:
        """The stage of the step that follows `step` finished ones."""
        return min(self.args.first_stage + step // self.stage_steps, self.args.max_stage + 1)

    def enter(self, step: int) -> None:
        self.stage = self.stage_at(max(step, 0))
        self.config.num_latents = self.args.latents_at(self.stage)

    def on_train_begin(self, args: Any, state: Any, control: Any, train_dataloader: Any, **kwargs: Any) -> None:
        self.epoch_steps = math.ceil(len(train_dataloader) / args.gradient_accumulation_steps)
        share = max(args.max_steps // max(args.max_stage + 2 - args.first_stage, 1), 1)
        by_default = share if args.max_steps > 0 else args.epochs_per_stage * self.epoch_steps
        self.stage_steps = args.steps_per_stage or by_default
        self.enter(state.global_step - 1)

    def on_step_begin(self, args: Any, state: Any, control: Any, optimizer: Any, **kwargs: Any) -> None:
        before = self.stage
        self.enter(state.global_step)
        due = {"stage": self.stage != before, "epoch": state.global_step % self.epoch_steps == 0, "never": False}
        # In place, because DeepSpeed holds on to these tensors.
        for moments in optimizer.state.values() if due[args.reset_optimizer] else ():
            moments.update({key: value.zero_() if torch.is_tensor(value) else 0 for key, value in moments.items()})

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.load_best_model_at_end and state.best_model_checkpoint:
            self.enter(state.best_global_step - 1)


class CoconutTrainer(LatentCoTTrainer):
    """Trains with cross-entropy on all that follows `<eot>`. See [`LatentCoTTrainer`] for the arguments."""

    method = "coconut"
    config_class = CoconutConfig
    needs_steps = True

    def text_format(self) -> TextFormat:
        return FORMAT

    def inference_settings(self, model: LatentCoTForCausalLM) -> dict[str, Any]:
        return {"feedback": "identity", "use_markers": True, "num_latents": self.args.latents_at(self.args.max_stage)}

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        if not self.continues and (opening := self.encoder.ids("<<")):
            model.start_markers_at(opening[0])
        self.curriculum = Curriculum(self.args, model.config)
        return CoconutModule(model)

    def own_callbacks(self) -> list[TrainerCallback]:
        return [self.curriculum]

    def plan_batch(self, batch: Batch, micro_step: int | None) -> Batch:
        args, rows, draw = self.args, batch["examples"].rows, self.step_generator(micro_step)
        training = micro_step is not None
        stage = self.curriculum.stage_at(self.state.global_step) if training else self.curriculum.stage
        chance = args.uniform_prob if training else 0
        stages = [int(draw.integers(len(row["step_ends"]) + 1)) if draw.random() < chance else stage for row in rows]
        # Not the batch's own maximum: every rank must take the same number of passes.
        return batch | at_stages(rows, stages, args.latents_at(args.max_stage if chance else stage), args)

    def compute_loss(
        self, model: Any, inputs: Batch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Any:
        outputs = model(inputs)
        loss = token_mean(outputs["ce"], "ce", num_items_in_batch)
        return self.report(loss, {"ce": loss, "stage": float(self.curriculum.stage)}, outputs, return_outputs)
