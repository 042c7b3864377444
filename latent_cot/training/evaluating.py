"""Evaluation by real generation. Every question counts once and in its order, whatever the training loader does."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from accelerate.utils import gather_object
from datasets import Dataset
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader
from transformers import EvalPrediction
from transformers.trainer_utils import EvalLoopOutput, denumpify_detensorize

from ..data import Row
from ..evaluation.loop import padded_batch, until_eos
from ..evaluation.metric import grade
from ..model.weights import is_partitioned
from .corpus import IGNORED


class Answered(NamedTuple):
    """One batch on the CPU: its mean loss, the generated ids and the references' ids, each if there is one."""

    rows: list[Row]
    loss: Tensor | None
    predictions: Tensor | None
    labels: Tensor | None


def loader_for(rows: Dataset, collator: Callable[..., Any], args: Any) -> DataLoader:
    """This rank's batches. One that has fewer than the others repeats the first, so that all stay in step."""
    size, ranks = args.per_device_eval_batch_size, args.world_size
    batches = [list(range(start, min(start + size, len(rows)))) for start in range(0, len(rows), size)]
    batches += batches[:1] * (-len(batches) % ranks)
    return DataLoader(rows, batch_sampler=batches[args.process_index :: ranks], collate_fn=collator)


def precision(accelerator: Any, args: Any, in_training: bool) -> AbstractContextManager[Any]:
    """The `full_eval` settings are met by autocast, which leaves the weights as they are."""
    if not in_training and (args.bf16_full_eval or args.fp16_full_eval) and args.deepspeed_plugin is None:
        return torch.autocast(args.device.type, torch.bfloat16 if args.bf16_full_eval else torch.float16)
    return accelerator.autocast()


def _padded(rows: list[list[int]]) -> Tensor:
    return pad_sequence([torch.tensor(row) for row in rows], batch_first=True, padding_value=IGNORED)


def generate_answers(student: Any, rows: list[Row], args: Any) -> Tensor:
    """The new tokens (B, length) for encoded examples, padded with -100 after EOS."""
    prompts, synced = (
        padded_batch([row["question_ids"] for row in rows]),
        args.world_size > 1 and is_partitioned(student),
    )
    generated = student.generate_latent(**prompts, max_new_tokens=args.max_new_tokens, synced_gpus=synced)
    return _padded([until_eos(student, row) for row in generated.tolist()])


def _joined(batches: list[Any], concatenate: bool) -> Any:
    if batches[0] is None:
        return None
    if not concatenate:
        return [batch.numpy() for batch in batches]
    if batches[0].ndim == 2:
        return pad_sequence(list(chain(*batches)), batch_first=True, padding_value=IGNORED).numpy()
    return torch.cat(batches).numpy()


def summarise(own: list[Answered], count: int, trainer: Any) -> EvalLoopOutput:
    """Join the ranks' batches, grade them, and ask the user's `compute_metrics`. The metrics have no prefix yet."""
    args, hook = trainer.args, trainer.preprocess_logits_for_metrics
    batches = [batch for turn in zip_longest(*gather_object([own])) for batch in turn if batch is not None]
    metrics: dict[str, Any] = {}
    losses = [None if batch.loss is None else batch.loss.float().repeat(len(batch.rows)) for batch in batches]
    if losses[0] is not None:
        metrics["loss"] = float(np.mean(_joined(losses, True)))
    if batches[0].predictions is None:
        return EvalLoopOutput(None, None, metrics, count)
    rows, answers = [row for batch in batches for row in batch.rows], chain(*(batch.predictions for batch in batches))  # type: ignore[arg-type]
    texts = [trainer.processing_class.decode(ids[ids != IGNORED], skip_special_tokens=True) for ids in answers]
    metrics |= grade(texts, [row["answer"] for row in rows])
    columns = {
        "predictions": [hook(batch.predictions, batch.labels) if hook else batch.predictions for batch in batches],
        "label_ids": [batch.labels for batch in batches],
        "inputs": [_padded([row["question_ids"] for row in batch.rows]) for batch in batches],
        "losses": losses,
    }
    wanted = {"predictions", "label_ids", *(name.replace("loss", "losses") for name in args.include_for_metrics)}
    values = {name: _joined(column, args.eval_do_concat_batches) for name, column in columns.items() if name in wanted}
    if trainer.compute_metrics is not None:
        metrics |= denumpify_detensorize(trainer.compute_metrics(EvalPrediction(**values)))
    return EvalLoopOutput(values["predictions"], values["label_ids"], metrics, count)
