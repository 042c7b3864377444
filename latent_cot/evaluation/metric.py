"""Answer accuracy as an `evaluate` metric. It needs no network."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import datasets
import evaluate

from .extraction import extract_answer
from .matching import answers_match


def wilson_interval(correct: int, total: int) -> list[float]:
    """The 95% Wilson interval of an accuracy. Unlike the normal one, it holds near 0 and 1."""
    z = NormalDist().inv_cdf(0.975)
    share = correct / total
    centre = (share + z**2 / (2 * total)) / (1 + z**2 / total)
    radius = z * math.sqrt(share * (1 - share) / total + z**2 / (4 * total**2)) / (1 + z**2 / total)
    return [max(centre - radius, 0.0) if correct else 0.0, min(centre + radius, 1.0) if correct < total else 1.0]


def grade(outputs: Sequence[str], references: Sequence[str]) -> dict[str, float]:
    """The share of outputs that are right, and the share in which no answer is marked."""
    pairs = list(zip(outputs, references, strict=True))
    return {
        "accuracy": sum(answers_match(*pair) for pair in pairs) / max(len(pairs), 1),
        "unparsable": sum(extract_answer(output or "") is None for output in outputs) / max(len(pairs), 1),
    }


class AnswerAccuracy(evaluate.Metric):
    """`AnswerAccuracy().compute(predictions=texts, references=answers)` gives `accuracy` and `unparsable`."""

    def __init__(self, **kwargs: Any) -> None:
        # In memory, parallel runs do not contend for one cache file.
        super().__init__(**{"keep_in_memory": kwargs.get("num_process", 1) == 1} | kwargs)

    def _info(self) -> evaluate.MetricInfo:
        return evaluate.MetricInfo(
            description="The share of model outputs that give the reference answer, by latent_cot.answers_match.",
            citation="",
            features=datasets.Features(predictions=datasets.Value("string"), references=datasets.Value("string")),
        )

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, float]:
        return grade(predictions, references)
