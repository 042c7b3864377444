"""Makes the callbacks of experiment trackers save the student."""

import copy
import os
from typing import Any

from transformers.integrations import DVCLiveCallback, WandbCallback

from ..errors import LatentCoTError
from ..model.weights import is_partitioned


def hand_over_the_student(callback: Any, student: Any) -> None:
    """At the end, these save `model` through a stock `Trainer`, which knows nothing of the training module."""
    if not isinstance(callback, WandbCallback | DVCLiveCallback):
        return
    asked = (os.environ.get(name, "false").lower() != "false" for name in ("WANDB_LOG_MODEL", "HF_DVCLIVE_LOG_MODEL"))
    if any(asked) and is_partitioned(student):
        raise LatentCoTError("A tracker saves on one rank, which cannot gather ZeRO-3's weights. Unset its LOG_MODEL.")

    def on_train_end(args: Any, *others: Any, **kwargs: Any) -> Any:
        (args := copy.copy(args)).push_to_hub = False
        return type(callback).on_train_end(callback, args, *others, **kwargs | {"model": student})

    callback.on_train_end = on_train_end
