"""Evaluation by real generation, inside `Trainer`'s own loop, which counts each example once across ranks."""

from typing import Any, ClassVar

import numpy as np
import torch
from datasets import Dataset
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..data.loading import describe
from ..evaluation.loop import padded_batch, until_eos
from ..evaluation.metric import grade
from .exporting import ExportingTrainer
from .module import Batch
from .monitoring import Meter

IGNORED = -100


class EvaluatingTrainer(ExportingTrainer):
    """The part of [`LatentCoTTrainer`] that evaluates.

    `compute_metrics` and `predict()` get generated token ids, and the reference answers' ids, padded with -100.
    """

    # False where the loss needs labels that only the training examples have.
    evaluates_loss: ClassVar[bool] = True
    eval_meter: Meter
    # By data set: the step at which it was measured, and the result.
    results: dict[tuple[str, str], tuple[int, dict[str, Any]]]

    def encode_for_evaluation(self, examples: Any) -> Dataset:
        """Read and encode an evaluation set."""
        raise NotImplementedError

    def plan_batch(self, batch: Batch, micro_step: int | None) -> Batch:
        """Lay out a batch in a way that depends on the step. `micro_step` is `None` in evaluation."""
        return batch

    def step_generator(self, micro_step: int | None) -> np.random.Generator:
        """Random numbers for `plan_batch` that a resumed run repeats, and that differ between ranks."""
        place = [] if micro_step is None else [1 + self.state.global_step, micro_step, self.args.process_index]
        return np.random.default_rng([self.args.seed, *place])

    def get_eval_dataloader(self, eval_dataset: Any = None) -> Any:
        if eval_dataset is not None and not (isinstance(eval_dataset, str) and isinstance(self.eval_dataset, dict)):
            # Not the stock method, which would hand back the workers that it keeps for `self.eval_dataset`.
            return self.get_test_dataloader(eval_dataset)
        return super().get_eval_dataloader(eval_dataset)

    def get_test_dataloader(self, test_dataset: Any) -> Any:
        encoded = isinstance(test_dataset, Dataset) and "question_ids" in test_dataset.column_names
        return super().get_test_dataloader(test_dataset if encoded else self.encode_for_evaluation(test_dataset))

    @torch.no_grad()
    def prediction_step(
        self, model: Any, inputs: Batch, prediction_loss_only: bool, ignore_keys: Any = None
    ) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
        loss = None
        if self.evaluates_loss:
            loss = self.compute_loss(model, self._prepare_inputs(self.plan_batch(inputs, None))).detach()
        if prediction_loss_only:
            return loss, None, None
        student = self.model.student
        with self.accelerator.autocast():
            generated = student.generate_latent(
                **padded_batch([row["question_ids"] for row in inputs["examples"].rows]),
                max_new_tokens=self.args.max_new_tokens,
                synced_gpus=hasattr(student.get_input_embeddings().weight, "ds_id") and self.args.world_size > 1,
            )
        rows = [torch.tensor(until_eos(student, row)) for row in generated.tolist()]
        predictions = pad_sequence(rows, batch_first=True, padding_value=IGNORED)
        return loss, predictions.to(self.args.device), inputs["answer_ids"].to(self.args.device)

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: Any = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        self.model.average_statistics(self.accelerator)
        # The stock `evaluate()` asks for the loss alone when there is no `compute_metrics`.
        output = super().evaluation_loop(dataloader, description, None, ignore_keys, metric_key_prefix)
        metrics = self.eval_meter.take(self.accelerator)
        if output.predictions is not None:
            batches = output.predictions if isinstance(output.predictions, list) else [output.predictions]
            ids = [row[row != IGNORED].tolist() for batch in batches for row in batch]
            texts = [self.processing_class.decode(row, skip_special_tokens=True) for row in ids]
            metrics |= grade(texts, dataloader.dataset["answer"][: len(texts)])
            result: dict[str, Any] = describe(dataloader.dataset) | {"n": len(texts), "accuracy": metrics["accuracy"]}
            self.results[result["dataset"], result["split"]] = self.state.global_step, result
            self.update_record()
        for name, value in metrics.items():
            output.metrics.setdefault(f"{metric_key_prefix}_{name}", value)
        return output
