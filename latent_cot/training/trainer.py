"""The base trainer. A method adds a batch layout, a module that runs the passes, and `compute_loss`.

`Trainer` has no public hooks for checkpoints and samplers, so the last section overrides four private ones.
"""

import logging
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from datasets import Dataset
from peft import PeftConfig
from torch import Tensor
from transformers import Trainer, TrainerCallback, set_seed

from ..data import Encoder, Row, TextFormat
from ..data.loading import describe, hub_id_of
from ..engine import prepare_backbone
from ..errors import LatentCoTError
from ..files import versions, write_lines
from ..model import LatentCoTConfig, LatentCoTForCausalLM
from ..model.adapters import describe_adapters
from ..model.weights import gathered
from ..portable.modeling_latent_cot import CARD
from ..storage import Checkpoint, Run, export, publishing
from ..storage.checkpoint import CheckpointWriter, assign, check_fit
from ..storage.export import card_in, name_in_card
from ..storage.restoring import rehearse
from . import evaluating, preparing, resuming
from .compiling import compiled_step
from .config import LatentCoTTrainingConfig
from .corpus import Collator, Corpus, LengthGroups
from .integrations import hand_over_the_student
from .lean_layers import draw_as_released, streamline
from .module import Batch, Outputs, TrainingModule
from .monitoring import CollapseWatch, Meter, count_parameters, latent_statistics, mean_over_ranks, save_state
from .records import Record, card_metadata, lineage
from .signals import SaveOnTermination

logger = logging.getLogger(__name__)

# For each per-token term, the mean number of its tokens in a micro-batch of this optimiser step, over all ranks.
Counts = dict[str, Tensor] | None


def token_mean(losses: Tensor, name: str, counts: Counts) -> Tensor:
    """Average token losses (M,) so that the gradient is the same however a step is split into batches and ranks."""
    return losses.sum() / (max(len(losses), 1) if counts is None else counts[name])


class LatentCoTTrainer(Trainer):
    """A `Trainer` for latent reasoning.

    Args:
        model: A [`LatentCoTForCausalLM`], which is trained in place; a causal LM; or the name or folder of either.
        args: The method's config.
        train_dataset: Anything that [`load_examples`] reads.
        eval_dataset: The same, or a dict of them.
        processing_class: The tokenizer. By default, the one that is stored with the backbone.
        peft_config: Train adapters, which the export merges. Without it, every weight trains.
        kwargs: `Trainer`'s other arguments, such as `callbacks`. `compute_metrics` and `predict()` get generated token
            ids, and the reference answers' ids, padded with -100.
    """

    method: ClassVar[str]
    config_class: ClassVar[type[LatentCoTTrainingConfig]]
    needs_steps: ClassVar[bool] = False
    # False where the loss needs labels that only the training examples have.
    evaluates_loss: ClassVar[bool] = True
    default_max_new_tokens: ClassVar[int] = 64
    loss_is_scaled_for_ga = False
    hub_model_id: str | None
    control: Any
    examples: Any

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
        model, self.peft_config = preparing.as_student(model, args.seed), peft_config
        preparing.check_placement(model, peft_config is not None, args)
        about = lineage(model)
        limits = self._set_up_student(model, processing_class or model.tokenizer or model.stored_tokenizer)
        with args.main_process_first(desc="encoding"):
            self.corpus = Corpus(train_dataset, eval_dataset, limits)
            if self.encoder.format.has_chain:
                self.corpus.check_chains(self.method, self.needs_steps)
            self.train_dataset, self.eval_dataset = self.corpus.encode(self.encoder)
        self.examples, self.record = self.corpus.examples, Record(self.corpus.record | about)

        # Adapters and heads start from the run's seed, whatever was drawn before.
        set_seed(args.seed)
        prepare_backbone(model.backbone)
        preparing.choose_what_trains(model, peft_config)
        rehearse(model)
        module = self.build_module(model)
        preparing.set_precision(module, args)
        streamline(module)

        self.train_meter, self.eval_meter, self._weight = Meter(), Meter(), 1.0
        self._termination, self._resumed = SaveOnTermination(), resuming.ApplySettings()
        self._draws_as_released = False
        self._given_optimizer = any(kwargs.get("optimizers") or ())
        self._publisher, self._run = publishing.Publisher(), Run(args.output_dir)
        shield = self._termination.shield() if args.dataloader_num_workers else None
        collator = Collator(self.batch_layout(model), args.include_num_input_tokens_seen != "no", shield)
        data = {"train_dataset": self.train_dataset, "eval_dataset": self.eval_dataset, "data_collator": collator}
        super().__init__(module, args, processing_class=model.tokenizer, **kwargs | data)
        module.compiled_step = compiled_step(self.accelerator, module, self.train_dataset)
        self._run.writes, self._run.wait = args.should_save, self.accelerator.wait_for_everyone
        for callback in [self._resumed, *self.own_callbacks(), CollapseWatch(), self._termination]:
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

    def plan_batch(self, batch: Batch, micro_step: int | None) -> Batch:
        """Lay out a batch in a way that depends on the step. `micro_step` is `None` in evaluation."""
        return batch

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        """The student with its training-only heads."""
        raise NotImplementedError

    def own_callbacks(self) -> list[TrainerCallback]:
        """Callbacks that are part of the method."""
        return []

    def run_earlier_stages(self) -> None:
        """What must be trained before this trainer's own steps, or be loaded again when they are resumed."""

    def run_identity(self) -> dict[str, Any]:
        """What must be the same for stored weights to continue this run."""
        return {
            "method": self.method,
            "num_latents": self._most_latents,
            "num_iterations": self.model.config.num_iterations,
            "use of DeepSpeed": self.is_deepspeed_enabled,
            "training data": self.corpus.hash,
            "effective batch size": self.args.examples_per_step,
        }

    # What a method may call.

    def step_generator(self, micro_step: int | None) -> np.random.Generator:
        """Random numbers for `plan_batch` that a resumed run repeats, and that differ between ranks."""
        place = [] if micro_step is None else [1 + self.state.global_step, micro_step, self.args.process_index]
        return np.random.default_rng([self.args.seed, *place])

    def report(self, loss: Tensor, terms: dict[str, Any], outputs: Outputs, return_outputs: bool) -> Any:
        """The last line of a method's `compute_loss`: records the terms for the next log line."""
        if "latents" in outputs:
            terms = terms | latent_statistics(outputs["latents"])
        (self.train_meter if self.model.training else self.eval_meter).add(terms, self._weight)
        return (loss, outputs) if return_outputs else loss

    def extra_parameters(self) -> dict[str, int]:
        """The parameters beside the backbone and its adapters: those that are exported, and those that only train."""
        student = self.model.student
        kept = count_parameters(student.parameters()) - count_parameters(student.backbone.parameters())
        return {"inference_parameters": kept, "training_parameters": count_parameters(self.model.heads.parameters())}

    # Set-up.

    def _encoder_for(self, tokenizer: Any, earlier: LatentCoTConfig) -> Encoder:
        """Where the format is the same, the prompt stays the one that `earlier` was trained with, date and all."""
        chat = earlier.use_chat_template if self.args.use_chat_template is None else self.args.use_chat_template
        encoder = Encoder(tokenizer, replace(self.text_format(), use_chat_template=chat))
        if earlier.method == self.method:
            encoder.keep_prompt(earlier.to_dict())
        return encoder

    def _set_up_student(self, model: LatentCoTForCausalLM, tokenizer: Any) -> tuple[int, int]:
        """Returns the most positions that an example may take, and how many of them are latents and markers."""
        if tokenizer is None:
            raise LatentCoTError("No tokenizer was found beside the backbone. Pass it as processing_class.")
        args, config = self.args, model.config
        self.encoder = self._encoder_for(tokenizer, config)
        preparing.attach_tokenizer(model, tokenizer)
        model.documents.pop(CARD, None)
        settings = {"stop_token_id": None, "min_latents": 0, "latent_temperature": 0.0, "num_iterations": None}
        settings |= {} if args.collapse_spaces is None else {"collapse_spaces": args.collapse_spaces}
        preparing.configure(
            model, settings | self.encoder.inference_settings() | self.inference_settings(model), args.seed
        )
        if args.num_latents not in (None, config.num_latents):
            logger.warning(f"Ignoring num_latents={args.num_latents}: {self.method} sets its own.")
        self.continues, config.method, self._most_latents = (
            config.method == self.method,
            self.method,
            config.num_latents,
        )
        model.generation_config.max_new_tokens = args.max_new_tokens or self.default_max_new_tokens
        if args.use_latents is not None:
            model.generation_config.use_latents = args.use_latents
        positions = getattr(config.text_config, "max_position_embeddings", None) or args.max_length
        # A variable number of latents stands for the chain, and is never longer than it.
        fixed = config.num_latents if config.stop_token_id is None else 0
        return min(args.max_length, positions), fixed + 2 * config.use_markers

    def get_decay_parameter_names(self, model: Any) -> list[str]:
        """Every weight matrix decays. Biases and the scales of any kind of norm do not."""
        return [name for name, value in model.named_parameters() if len(getattr(value, "ds_shape", value.shape)) > 1]

    @property
    def run(self) -> Run:
        """The owner of `output_dir`."""
        self._run.path = Path(self.args.output_dir)
        return self._run

    def update_record(self) -> None:
        """Bring the model's `training_record` up to date."""
        self.record.write_into(self.model.student, self.args, self.state.global_step)

    # Training.

    def _take_over(self, checkpoint: Checkpoint) -> None:
        """Check that the checkpoint continues this run, and go on with its prompt."""
        args, student = self.args, self.model.student
        resuming.check_identity(checkpoint.path, checkpoint.about["identity"], self.run_identity(), args)
        adapters = describe_adapters(student.backbone)["peft_config"]
        changes = resuming.changed_settings(
            checkpoint, args, adapters, not self._given_optimizer and args.sets_schedule
        )
        check_fit(checkpoint.path, checkpoint.tensors, self.model, self.model.trained_tensors())
        stored = LatentCoTConfig.from_pretrained(checkpoint.path)
        encoder = self._encoder_for(self.processing_class, stored)
        prompt = {name: encoder.prompt_settings()[name] for name in resuming.PROMPT}
        resuming.check_identity(checkpoint.path, stored.to_dict(), prompt, args)
        if encoder.prompt_settings() != self.encoder.prompt_settings():
            self.encoder = encoder
            student.config.update(encoder.prompt_settings())
            with args.main_process_first(desc="encoding"):
                self.train_dataset, self.eval_dataset = self.corpus.encode(encoder)
        self._resumed.changes, self.record.changes = changes, checkpoint.about.get("changes", []) + changes

    def _begin(self, resume: Any) -> str | None:
        """Every check, and only then the first change to the folder. Returns the checkpoint to start from."""
        args, start = self.args, self.run.starting_point(resume, self.args.overwrite_output_dir)
        if self.deepspeed is not None:
            raise LatentCoTError(
                "DeepSpeed trains once in a process. Start the run again, and resume or load it there."
            )
        self._resumed.changes, self.record.changes, self.record.results = [], [], {}
        self._writer, checkpoint = CheckpointWriter(self.model, self.run.path), start and Checkpoint.read(start)
        staged = type(self).run_earlier_stages is not LatentCoTTrainer.run_earlier_stages
        if checkpoint:
            self._take_over(checkpoint)
            checkpoint.check_frozen({} if staged else self._writer.sample)
        for callback in self.callback_handler.callbacks:
            hand_over_the_student(callback, self.model.student)
        about = {"effective_batch_size": args.examples_per_step, "seed": args.seed, "devices": args.world_size}
        about |= {"versions": versions(), "settings": args.to_dict(), "changes": self.record.changes}
        self.run.begin(start, resume, about | self.corpus.record, self.corpus.questions)
        if staged:
            self.run_earlier_stages()
            self._writer = CheckpointWriter(self.model, self.run.path)
            if checkpoint:
                checkpoint.check_frozen(self._writer.sample)
        self._draws_as_released = bool(checkpoint and checkpoint.about.get("draws_as_released", True))
        draw_as_released(self.model, self._draws_as_released)
        self._saved_step, self.train_meter = checkpoint and checkpoint.about["step"], Meter()
        return None if start is None else str(start)

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Train. `resume_from_checkpoint=True` continues from the last whole checkpoint, if there is one.

        After SIGTERM it saves a checkpoint and raises `SystemExit(143)`.
        """
        resume = self.args.resume_from_checkpoint if resume_from_checkpoint is None else resume_from_checkpoint
        checkpoint = self._begin(resume)
        if self.lr_scheduler is not None and not self._given_optimizer:
            # The stock trainer would go on with the last run's moments and its learning rate.
            self.optimizer = None
        if self.is_deepspeed_enabled:
            self.model.move_buffers(self.args.device)
        with self._termination.listening(self.args.world_size):
            output = super().train(checkpoint, *args, **kwargs)
        self._publisher.wait()
        if self._termination.stopped:
            step = self.state.global_step
            logger.warning(f"SIGTERM: saved step {step}. Continue with --resume_from_checkpoint true.")
            raise SystemExit(143)
        self._check_finite()
        if self.args.load_best_model_at_end and self.state.best_global_step not in (None, self.state.global_step):
            self.record.results.clear()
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
        self._weight, names = 1 / len(batches), list(batches[0]["counts"])
        totals = torch.tensor([float(sum(batch["counts"][name] for batch in batches)) for name in names])
        means = totals.to(device, non_blocking=True) / len(batches)
        means = mean_over_ranks(means, self.accelerator) if self.args.average_tokens_across_devices else means
        return batches, dict(zip(names, means.masked_fill(means == 0, 1), strict=True))

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs:
            self._check_finite(logs["loss"])
            logs |= self.train_meter.take(self.accelerator)
        super().log(logs, start_time)

    def _check_finite(self, loss: float | None = None) -> None:
        """Stop before weights that have diverged are saved. Every rank calls this."""
        if not (self.model.is_finite(self.accelerator) if loss is None else math.isfinite(loss)):
            intact = "".join(f"{path} is intact. " for path in self.run.checkpoints()[-1:])
            raise LatentCoTError(
                f"The loss or the weights are not finite by step {self.state.global_step}, so training stopped without "
                f"saving them. {intact}Lower learning_rate, or train in bf16 or float32."
            )

    # Evaluation.

    def get_eval_dataloader(self, eval_dataset: Any = None) -> Any:
        if eval_dataset is None and self.eval_dataset is None:
            raise LatentCoTError("There is nothing to evaluate on. Pass an eval_dataset.")
        if isinstance(eval_dataset, str) and isinstance(self.eval_dataset, dict):
            eval_dataset = self.eval_dataset.get(eval_dataset, eval_dataset)
        return self.get_test_dataloader(self.eval_dataset if eval_dataset is None else eval_dataset)

    def get_test_dataloader(self, test_dataset: Any) -> Any:
        if not (isinstance(test_dataset, Dataset) and "question_ids" in test_dataset.column_names):
            with self.args.main_process_first(desc="encoding"):
                examples = self.corpus.read_for_evaluation(test_dataset)
                test_dataset = self.corpus.encode_for_evaluation(examples, self.encoder)
        return evaluating.loader_for(test_dataset, self.data_collator, self.args)

    @torch.no_grad()
    def prediction_step(
        self, model: Any, inputs: Batch, prediction_loss_only: bool, ignore_keys: Any = None
    ) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        with evaluating.precision(self.accelerator, self.args, self.is_in_train):
            planned = self._prepare_inputs(self.plan_batch(inputs, None)) if self.evaluates_loss else None
            loss = planned and self.compute_loss(model, planned).cpu()
            if prediction_loss_only:
                return loss, None, None
            answers = evaluating.generate_answers(self.model.student, inputs["examples"].rows, self.args)
        return loss, answers, inputs["answer_ids"]

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: Any = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        """Only `args.prediction_loss_only` spares the answers: the stock `evaluate()` always asks for that."""
        args, rows, answered, idle = self.args, dataloader.dataset, [], self.deepspeed is None
        if idle and not self.place_model_on_device:
            self.model.to(args.device)
        self.model.eval().average_statistics(self.accelerator)
        getattr(self.optimizer, "eval", lambda: None)()
        self.callback_handler.eval_dataloader, weight = dataloader, self._weight
        # Until training has started DeepSpeed's engine, nothing else gathers what ZeRO-3 has partitioned.
        with gathered(self.model.parameters() if idle else ()):
            for turn, batch in enumerate(dataloader):
                repeats = (turn * args.world_size + args.process_index) * args.per_device_eval_batch_size >= len(rows)
                self._weight = 0 if repeats else len(batch["examples"].rows)
                results = self.prediction_step(self.model, batch, args.prediction_loss_only)
                answered += [] if repeats else [evaluating.Answered(batch["examples"].rows, *results)]
                self.control = self.callback_handler.on_prediction_step(args, self.state, self.control)
        self._weight, output = weight, evaluating.summarise(answered, len(rows), self)
        if "accuracy" in output.metrics:
            result: Any = describe(rows) | {"hub_id": hub_id_of(rows), "accuracy": output.metrics["accuracy"]}
            self.record.results[result["dataset"], result["split"]] = self.state.global_step, result
            self.update_record()
        metrics, prefix = self.eval_meter.take(self.accelerator) | output.metrics, f"{metric_key_prefix}_"
        return output._replace(metrics={prefix + name.removeprefix(prefix): value for name, value in metrics.items()})

    # Exporting and publishing.

    def _export(self, folder: Path, **metadata: Any) -> list[str]:
        self._check_finite()
        self.update_record()
        run = self.run if folder.resolve() == self.run.path.resolve() else Run(folder, self.run.writes, self.run.wait)
        run.claim_if_empty()
        return export(self.model.student, run, self.hub_model_id, self.args.export_dtype, **metadata)

    def _upload(self, folder: Path, consolation: str, message: str | None, card: str, **target: Any) -> Any:
        own = {"repo_id": self.hub_model_id, "token": self.args.hub_token, "revision": self.args.hub_revision}
        own |= {name: value for name, value in target.items() if value}
        self.control = self.callback_handler.on_push_begin(self.args, self.state, self.control)
        refresh = partial(self.model.student.card_writer(), own["repo_id"], card)
        return self._publisher.upload(folder, refresh, consolation, message, **own)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Export the merged backbone, projector, markers, tokenizer, code and card. Every rank calls this."""
        files = self._export(folder := Path(output_dir or self.args.output_dir))
        if self.args.push_to_hub and not _internal_call and self.is_world_process_zero():
            safe = f"The export is safe in {folder}."
            self._upload(publishing.snapshot(folder, files), safe, "Model save", card_in(folder)).result()

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        """Refresh `README.md` in the output folder, with `license`, `tags` and the like. `save_model` does this too."""
        self.update_record()
        if self.is_world_process_zero():
            folder, metadata = (
                self.run.path,
                card_metadata(dict(zip(("language", "license", "tags"), args, strict=False)) | kwargs),
            )
            card = self.model.student.card(self.hub_model_id or name_in_card(folder), card_in(folder), **metadata)
            write_lines(folder / CARD, [card.rstrip()])

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        """Create the repository. With `push_to_hub` this runs before training, so a refusal costs nothing."""
        with publishing.hub_errors(self.args.hub_model_id or "the Hub", "Nothing local was touched."):
            super().init_hf_repo(token, private)

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """Export to `output_dir`, then upload that export and nothing else. Every rank calls this.

        `kwargs` are the card's metadata, such as `tags`, `license` and `language`.
        """
        files = self._export(folder := self.run.path, **card_metadata(kwargs))
        if not self.is_world_process_zero():
            return None
        safe = f"The export is safe in {folder}."
        if self.hub_model_id is None:
            with publishing.hub_errors(self.args.hub_model_id or "the Hub", safe):
                super().init_hf_repo(token, private)
        copy = publishing.snapshot(folder, files)
        upload = self._upload(copy, safe, commit_message, card_in(folder), token=token, revision=revision)
        return upload.result() if blocking else upload

    def _push_in_background(self) -> None:
        """As in the stock trainer, a push is skipped while the last is under way. A failure is only a warning."""
        busy = self.accelerator.reduce(torch.tensor(int(self._publisher.busy), device=self.args.device), "sum")
        if busy and not self.args.hub_always_push:
            return
        self._export(folder := self.run.path / f".upload-{self.state.global_step}")
        if self.is_world_process_zero():
            message = f"Training in progress, step {self.state.global_step}"
            upload = self._upload(folder, "Checkpoints are not affected.", message, card_in(self.run.path))
            upload.add_done_callback(publishing.warn_on_failure)

    # The private hooks of `Trainer`.

    def _get_train_sampler(self, train_dataset: Any = None) -> Any:
        args, rows = self.args, self.train_dataset if train_dataset is None else train_dataset
        if args.train_sampling_strategy != "group_by_length":
            return super()._get_train_sampler(rows)
        return LengthGroups(rows, args.examples_per_step, args.seed if args.data_seed is None else args.data_seed)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        args, step, stateful = self.args, self.state.global_step, [*self.callback_handler.callbacks, self.control]
        final = self.run.path / f"checkpoint-{step}"
        self.store_flos()
        if self._saved_step == step and final.exists():
            # Asked for twice in one step: only an evaluation can have happened in between.
            return save_state(self.state, stateful, final, final, args.should_save)
        self._check_finite()
        self.model.average_statistics(self.accelerator)
        self.update_record()
        about = {"identity": self.run_identity(), "save_only_model": args.save_only_model, "step": step}
        about |= {"settings": args.to_dict(), "changes": self.record.changes}
        about["draws_as_released"] = self._draws_as_released
        with self.run.new_checkpoint(step, args.save_total_limit, self.state.best_global_step) as staging:
            self._writer.write(staging, about, args.should_save)
            if not args.save_only_model:
                self._save_optimizer_and_scheduler(str(staging))
                self._save_scaler(str(staging))
                self._save_rng_state(str(staging))
            save_state(self.state, stateful, staging, final, args.should_save)
        self._saved_step = step
        if args.push_to_hub and args.hub_strategy != "end":
            self._push_in_background()

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        checkpoint = Checkpoint.read(Path(resume_from_checkpoint))
        assign(checkpoint.path, checkpoint.tensors, self.model)

    def _load_best_model(self) -> None:
        if self.is_deepspeed_enabled:
            super()._load_best_model()
        else:
            self._load_from_checkpoint(self.state.best_model_checkpoint)
