"""The base trainer. A method adds a batch layout, a module that runs the passes, and `compute_loss`."""

import logging
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from datasets import Dataset
from peft import PeftConfig
from torch import Tensor
from transformers import TrainerCallback, set_seed

from ..data import Encoder, Row, TextFormat, load_examples
from ..data.encoding import content_hash
from ..data.overlap import question_hashes, warn_of_overlap
from ..data.tasks import is_task
from ..engine import prepare_backbone
from ..errors import LatentCoTError
from ..files import versions, write_json
from ..model import LatentCoTForCausalLM
from . import preparing, storage
from .config import LatentCoTTrainingConfig
from .evaluating import EvaluatingTrainer
from .lean_layers import streamline
from .lora import add_adapters
from .module import Batch, Outputs, TrainingModule
from .monitoring import Meter, count_parameters, latent_statistics, mean_over_ranks
from .restoring import load_student, load_tokenizer
from .signals import SaveOnTermination

logger = logging.getLogger(__name__)

# For each per-token term, the mean number of its tokens in a micro-batch of this optimiser step, over all ranks.
Counts = dict[str, Tensor] | None
COLLAPSE_SIMILARITY = 0.9
RECORDED_SETTINGS = ("learning_rate", "lr_scheduler_type", "warmup_steps", "weight_decay", "bf16", "seed")


def token_mean(losses: Tensor, name: str, counts: Counts) -> Tensor:
    """Average token losses (M,) so that the gradient is the same however a step is split into batches and ranks."""
    return losses.sum() / (max(len(losses), 1) if counts is None else counts[name])


class LatentCoTTrainer(EvaluatingTrainer):
    """A `Trainer` for latent reasoning.

    Args:
        model: A [`LatentCoTForCausalLM`], which is trained in place; a causal LM; or the name or folder of either.
        args: The method's config.
        train_dataset: Anything that [`load_examples`] reads.
        eval_dataset: The same, or a dict of them.
        processing_class: The tokenizer. By default, the one that is stored with the backbone.
        peft_config: Train adapters, which the export merges. Without it, every weight trains.
        kwargs: `Trainer`'s other arguments, such as `callbacks` and `compute_metrics`.
    """

    method: ClassVar[str]
    config_class: ClassVar[type[LatentCoTTrainingConfig]]
    needs_steps: ClassVar[bool] = False
    default_max_new_tokens: ClassVar[int] = 64
    loss_is_scaled_for_ga = False

    def __init__(
        self,
        model: Any,
        args: LatentCoTTrainingConfig | None = None,
        *,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        peft_config: PeftConfig | None = None,
        **kwargs: Any,
    ) -> None:
        self.args = args = self.config_class() if args is None else args
        if not isinstance(args, self.config_class):
            raise LatentCoTError(f"args must be a {self.config_class.__name__}, not a {type(args).__name__}.")
        for name in {"data_collator", "model_init", "compute_loss_func"} & {k for k, v in kwargs.items() if v}:
            raise LatentCoTError(f"{name} is not supported: the method lays out its batches and computes its loss.")
        if args.deepspeed and "LOCAL_RANK" not in os.environ:
            raise LatentCoTError("DeepSpeed needs a launcher. Use `accelerate launch --config_file ...`, or torchrun.")
        model = model.student if isinstance(model, TrainingModule) else model
        if isinstance(model, str | os.PathLike):
            model = load_student(model, args.seed)
        elif not isinstance(model, LatentCoTForCausalLM):
            model = LatentCoTForCausalLM.from_backbone(model, seed=args.seed)
        self.base_model_name = model.name_or_path or model.backbone.name_or_path
        tokenizer = processing_class or model.tokenizer
        if tokenizer is None and not self.base_model_name:
            raise LatentCoTError("Pass the backbone's tokenizer as processing_class.")
        self._set_up_student(model, load_tokenizer(self.base_model_name) if tokenizer is None else tokenizer)
        with args.main_process_first(desc="encoding"):
            train_dataset, eval_dataset = self._set_up_data(train_dataset, eval_dataset)

        # Adapters and heads start from the run's seed, whatever was drawn before.
        set_seed(args.seed)
        prepare_backbone(model.backbone)
        if peft_config is not None:
            add_adapters(model.backbone, peft_config)
        self.peft_config, module = peft_config, self.build_module(model)
        preparing.widen_trainable(module)
        streamline(module)
        self.frozen_sample = storage.frozen_sample(module)
        self.train_meter, self.eval_meter, self.results = Meter(), Meter(), {}
        self._micro_batches, self._warned_of_collapse = 1, False
        self._folder_was_occupied = storage.holds_run(Path(args.output_dir))
        super().__init__(
            module,
            args,
            train_dataset=train_dataset,
            eval_dataset=eval_dataset,
            processing_class=model.tokenizer,
            **kwargs | {"data_collator": preparing.Collator(self.batch_layout(model))},
        )
        self._termination = SaveOnTermination()
        for callback in [*self.own_callbacks(), self._termination]:
            self.add_callback(callback)

    # What a method defines.

    def text_format(self) -> TextFormat:
        """How an example is written."""
        return TextFormat()

    def inference_settings(self, model: LatentCoTForCausalLM) -> dict[str, Any]:
        """The model config's fields that this method sets. The default is a fixed number of projected latents."""
        overrides = {name: getattr(self.args, name) for name in ("num_latents", "projector_hidden_size")}
        settings = {"feedback": "projector", "use_markers": True}
        return settings | {name: value for name, value in overrides.items() if value is not None}

    def batch_layout(self, model: LatentCoTForCausalLM) -> Callable[[list[Row]], Batch] | None:
        """The function that turns encoded rows into index plans, or `None` if `plan_batch` does it.

        Its `"counts"` entry gives the number of tokens in each per-token term.
        """
        return None

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        """The student with its training-only heads."""
        raise NotImplementedError

    def own_callbacks(self) -> list[TrainerCallback]:
        """Callbacks that are part of the method."""
        return []

    def run_earlier_stages(self) -> None:
        """What must be trained before this trainer's own steps, or be loaded again when they are resumed."""

    def report(self, loss: Tensor, terms: dict[str, Any], outputs: Outputs, return_outputs: bool) -> Any:
        """The last line of a method's `compute_loss`: records the terms for the next log line."""
        if "latents" in outputs:
            terms = terms | latent_statistics(outputs["latents"])
        if self.model.training:
            self.train_meter.add(terms, 1 / self._micro_batches)
        else:
            self.eval_meter.add(terms)
        return (loss, outputs) if return_outputs else loss

    # Set-up.

    def _set_up_student(self, model: LatentCoTForCausalLM, tokenizer: Any) -> None:
        self.encoder = Encoder(tokenizer, replace(self.text_format(), use_chat_template=self.args.use_chat_template))
        preparing.attach_tokenizer(model, tokenizer)
        settings = {
            "stop_token_id": None,
            "min_latents": 0,
            "latent_temperature": 0.0,
        } | self.encoder.inference_settings()
        preparing.configure(model, settings | self.inference_settings(model), self.args.seed)
        if self.args.num_latents not in (None, model.config.num_latents):
            logger.warning(f"Ignoring num_latents={self.args.num_latents}: {self.method} sets its own.")
        self.continues, model.config.method = model.config.method == self.method, self.method
        self._most_latents = model.config.num_latents
        model.generation_config.max_new_tokens = self.args.max_new_tokens or self.default_max_new_tokens
        positions = getattr(model.config.text_config, "max_position_embeddings", None) or self.args.max_length
        # A variable number of latents stands for the chain, and is never longer than it.
        fixed = model.config.num_latents if model.config.stop_token_id is None else 0
        self._limits = min(self.args.max_length, positions), fixed + 2 * model.config.use_markers

    def _set_up_data(self, train: Any, evaluation: Any) -> tuple[Dataset | None, Any]:
        self._trained_questions, self._data_record, self._data_hash = np.array([], dtype=np.uint64), {}, ""
        if train is not None:
            self.examples = examples = load_examples(train)
            self._trained_questions, self._data_hash = question_hashes(examples), content_hash(examples)[:16]
            # A question is shown in the model card, so only the demo's own are used.
            sample = examples[0]["question"] if is_task(examples.info.dataset_name) else None
            self._data_record = {"dataset": examples.info.dataset_name, "example_question": sample}
            if self.encoder.format.has_chain:
                preparing.check_chains(examples, self.method, self.needs_steps)
            train = preparing.encode_training(examples, self.encoder, *self._limits)
            self._data_record |= {"examples": len(train), "dropped_examples": len(examples) - len(train)}
        if isinstance(evaluation, dict):
            return train, {name: self.encode_for_evaluation(part) for name, part in evaluation.items()}
        return train, None if evaluation is None else self.encode_for_evaluation(evaluation)

    def encode_for_evaluation(self, examples: Any) -> Dataset:
        examples = load_examples(examples, "validation" if isinstance(examples, str | os.PathLike) else None)
        warn_of_overlap(self._trained_questions, examples, "the evaluation set")
        return preparing.encode_evaluation(examples, self.encoder, *self._limits)

    def get_decay_parameter_names(self, model: Any) -> list[str]:
        """Every weight matrix decays. Biases and the scales of any kind of norm do not."""
        return [name for name, value in model.named_parameters() if len(getattr(value, "ds_shape", value.shape)) > 1]

    # Records.

    def extra_parameters(self) -> dict[str, int]:
        """The parameters beside the backbone and its adapters: those that are exported, and those that only train."""
        student = self.model.student
        kept = count_parameters(student.parameters()) - count_parameters(student.backbone.parameters())
        return {"inference_parameters": kept, "training_parameters": count_parameters(self.model.heads.parameters())}

    def run_identity(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "num_latents": self._most_latents,
            "use of DeepSpeed": self.is_deepspeed_enabled,
            "training data": self._data_hash,
            "effective batch size": self.args.examples_per_step,
        }

    def update_record(self) -> None:
        shared = {item.name for item in fields(LatentCoTTrainingConfig)}
        own = [item.name for item in fields(self.args) if item.name not in shared]
        values, name = self.args.to_dict(), self.base_model_name
        settings = {key: values[key] for key in [*own, *RECORDED_SETTINGS] if values[key] is not None}
        settings |= {"effective_batch_size": self.args.examples_per_step, "steps": self.state.global_step}
        for adapters in getattr(self.model.backbone, "peft_config", {}).values():
            lora = ("r", "lora_alpha", "lora_dropout")
            settings |= {f"lora_{key.removeprefix('lora_')}": getattr(adapters, key, None) for key in lora}
        on_hub = bool(name) and not Path(name).exists()
        self.model.config.training_record = self._data_record | {
            "base_model": name if on_hub else Path(name).name,
            "base_model_on_hub": on_hub,
            "settings": settings,
            "results": [result for step, result in self.results.values() if step == self.state.global_step],
            "versions": versions(),
        }

    # The loop.

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Train. `resume_from_checkpoint=True` continues from the last whole checkpoint, if there is one.

        After SIGTERM it saves a checkpoint and raises `SystemExit(143)`.
        """
        resume = self.args.resume_from_checkpoint if resume_from_checkpoint is None else resume_from_checkpoint
        checkpoint = self.find_checkpoint(resume, self._folder_was_occupied)
        self._folder_was_occupied, self._saved_step, self.train_meter = False, None, Meter()
        self.update_record()
        if self.args.should_save:
            folder = Path(self.args.output_dir)
            run = {"format_version": 1, "effective_batch_size": self.args.examples_per_step, "seed": self.args.seed}
            run |= {"devices": self.args.world_size, "versions": versions(), "settings": self.args.to_dict()}
            with storage.writing(folder / ".checkpoint"):
                write_json(folder / storage.RUN_FILE, run | self._data_record)
                np.save(folder / storage.QUESTIONS_FILE, self._trained_questions)
        self.run_earlier_stages()
        if checkpoint is not None:
            storage.check_frozen(Path(checkpoint), storage.read_checkpoint(Path(checkpoint))[1], self.frozen_sample)
        with self._termination.listening(self.args.world_size):
            output = super().train(checkpoint, *args, **kwargs)
        self.finish_upload()
        if self._termination.stopped:
            logger.warning(
                f"SIGTERM: saved step {self.state.global_step}. Continue with --resume_from_checkpoint true."
            )
            raise SystemExit(143)
        self.check_finite()
        if self.args.load_best_model_at_end and self.state.best_global_step not in (None, self.state.global_step):
            self.results.clear()
        self.update_record()
        return output

    def get_batch_samples(self, epoch_iterator: Iterator[Batch], num_batches: int, device: Any) -> tuple[list, Counts]:
        """The micro-batches of one optimiser step, and the `Counts` that `compute_loss` gets with each."""
        if self.state.global_step >= self.state.max_steps:
            # Resumed from its last step, the stock loop would take one more.
            self.control.should_training_stop = True
            return [], None
        batches = [batch for _, batch in zip(range(num_batches), epoch_iterator, strict=False)]
        batches = [self.plan_batch(batch, number) for number, batch in enumerate(batches)]
        if not batches:
            return batches, None
        self._micro_batches, names = len(batches), list(batches[0]["counts"])
        totals = torch.tensor([float(sum(batch["counts"][name] for batch in batches)) for name in names])
        means = mean_over_ranks(totals.to(device, non_blocking=True), self.accelerator) / len(batches)
        return batches, dict(zip(names, means.masked_fill(means == 0, 1), strict=True))

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs:
            if not math.isfinite(logs["loss"]):
                raise self.diverged()
            logs |= self.train_meter.take(self.accelerator)
            self._watch_collapse(logs.get("latent_similarity", 0.0))
        super().log(logs, start_time)

    def _watch_collapse(self, similarity: float) -> None:
        # Untrained latents are alike by nature, so the first tenth of the run is not judged.
        due = not self._warned_of_collapse and self.state.global_step > self.state.max_steps / 10
        if due and similarity > COLLAPSE_SIMILARITY and self.is_world_process_zero():
            self._warned_of_collapse = True
            logger.warning(
                f"The latents have collapsed: their mean cosine is {similarity:.2f} at step {self.state.global_step}, "
                "so the steps carry little that differs. With PMPS, raise prototype_weight or alpha_max."
            )
