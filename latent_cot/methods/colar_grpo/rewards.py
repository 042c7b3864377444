"""Scores rollouts, with functions that are written as for TRL's `GRPOTrainer`."""

import inspect
import math
import os
import pkgutil
import sys
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ...errors import LatentCoTError, first_line
from ...evaluation import answers_match

RewardFunction = Callable[..., Sequence[float | None]]
RewardFunctions = RewardFunction | str | Sequence[RewardFunction | str] | None
ARGUMENTS = ("prompts", "completions", "completion_ids", "answer", "num_latents", "trainer_state")


def right_answer(completions: list[str], answer: list[str], **kwargs: Any) -> list[float]:
    """1 where the grader accepts a completion, and otherwise 0."""
    return [float(answers_match(*pair)) for pair in zip(completions, answer, strict=True)]


def _name(function: Callable) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _resolved(function: RewardFunction | str) -> RewardFunction:
    if isinstance(function, str):
        # A console script does not search the folder that it is run in.
        if os.getcwd() not in sys.path:
            sys.path.append(os.getcwd())
        try:
            return _resolved(pkgutil.resolve_name(function))
        except LatentCoTError:
            raise
        except (ImportError, AttributeError, ValueError) as error:
            raise LatentCoTError(
                f"The reward function {function} was not found: {first_line(error)} Name it as module.function."
            ) from error
    if isinstance(function, torch.nn.Module) or inspect.iscoroutinefunction(function):
        raise LatentCoTError(f"{_name(function)} cannot give rewards as it is. Call it from an ordinary function.")
    if not callable(function):
        raise LatentCoTError(f"A reward function must be a function or its name, not a {_name(function)}.")
    return function


def _taken_by(function: RewardFunction, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that a function names, or all of them if it has `**kwargs`."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return arguments
    return {name: value for name, value in arguments.items() if name in parameters}


class Rewards:
    """The weighted sum of reward functions. One that gives `None` for a rollout adds nothing to it."""

    def __init__(self, functions: RewardFunctions, weights: list[float] | None) -> None:
        listed = functions if isinstance(functions, Sequence) and not isinstance(functions, str) else [functions]
        self.functions = [_resolved(function) for function in listed if function is not None] or [right_answer]
        self.weights = weights or [1.0] * len(self.functions)
        if len(self.weights) != len(self.functions):
            raise LatentCoTError(f"reward_weights needs one weight for each of {len(self.functions)} reward functions.")

    def check_arguments(self, columns: Sequence[str]) -> None:
        """Refuse a function that needs more than the `ARGUMENTS` and the data's other `columns`."""
        available = dict.fromkeys([*ARGUMENTS, *columns])
        for function in self.functions:
            try:
                inspect.signature(function).bind(**_taken_by(function, available))
            except TypeError as error:
                raise LatentCoTError(
                    f"The reward function {_name(function)} is called with {', '.join(available)} ({error}). Take only "
                    "those, or add the column to the training data."
                ) from error

    def __call__(self, arguments: dict[str, Any]) -> Tensor:
        """(R,) for the `ARGUMENTS` and the other columns of R rollouts. NaN where every function gave `None`."""
        total = torch.zeros(len(arguments["completions"]), dtype=torch.float64)
        is_scored = torch.zeros(len(total), dtype=torch.bool)
        for function, weight in zip(self.functions, self.weights, strict=True):
            given = function(**_taken_by(function, arguments))
            values = given.tolist() if hasattr(given, "tolist") else given
            fits = isinstance(values, list | tuple) and len(values) == len(total)
            if not fits or not all(each is None or (isinstance(each, Real) and math.isfinite(each)) for each in values):
                raise LatentCoTError(
                    f"The reward function {_name(function)} returned {str(given)[:80]}. It must return a list with a "
                    f"finite number, or None, for each of the {len(total)} completions."
                )
            total += weight * total.new_tensor([each or 0.0 for each in values])
            is_scored |= torch.tensor([each is not None for each in values])
        return total.masked_fill(~is_scored, math.nan)
