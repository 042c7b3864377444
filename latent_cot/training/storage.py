"""The format of a training run's folder.

run.json                 settings, seed, effective batch size and versions
train_questions.npy      hashes of the training questions, for the overlap warning
frozen.safetensors       the frozen weights, once, if they were not loaded from a name or a path
stages/                  the earlier runs of a method that has several
checkpoint-N/            checkpoint.json, trained.safetensors, config, tokenizer, optimiser, scheduler, random state
"""

import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from ..errors import LatentCoTError, first_line
from ..files import read_json
from ..model.weights import gathered

CHECKPOINT_VERSION = 1
RUN_FILE, QUESTIONS_FILE, FROZEN_FILE = "run.json", "train_questions.npy", "frozen.safetensors"
STAGES_FOLDER = "stages"
CHECKPOINT_FILE, TRAINED_FILE = "checkpoint.json", "trained.safetensors"
# A few values of each frozen tensor are stored under this prefix, by which a wrong backbone is recognised.
SAMPLE = "frozen_sample."


def checkpoints_in(folder: Path) -> list[Path]:
    """The folder's checkpoints, oldest first. One gets its name only when it is whole."""
    found = [path for path in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    return sorted(found, key=lambda path: int(path.name.rpartition("-")[2]))


def holds_model(folder: Path) -> bool:
    """Whether an export, ours or not, is in the folder."""
    return any(folder.glob("model*.safetensors")) or any(folder.glob("pytorch_model*.bin"))


def holds_run(folder: Path) -> bool:
    """Whether the folder holds anything that training has produced."""
    return holds_model(folder) or bool(checkpoints_in(folder)) or any(folder.glob(f"{STAGES_FOLDER}/*"))


def trained_questions(folder: Path) -> Any:
    """The hashes of the questions that a run, or a checkpoint's run, trained on. Empty if they are not at hand."""
    file = (folder.parent if (folder / CHECKPOINT_FILE).exists() else folder) / QUESTIONS_FILE
    return np.load(file) if file.exists() else np.array([], dtype=np.uint64)


def occupied(folder: Path) -> LatentCoTError:
    """The error for an output folder that holds a run."""
    return LatentCoTError(
        f"{folder} holds another run. Choose a new output_dir, continue with --resume_from_checkpoint true, or replace "
        "it with --overwrite_output_dir."
    )


@contextmanager
def writing(staging: Path) -> Iterator[None]:
    """Turn a failed write into one clear error, and give its space back."""
    try:
        yield
    except (OSError, SafetensorError, RuntimeError) as error:
        # torch.save reports a failed write as a RuntimeError from its container.
        if isinstance(error, RuntimeError) and not re.search("inline_container|file write failed", str(error)):
            raise
        shutil.rmtree(staging, ignore_errors=True)
        raise LatentCoTError(
            f"Could not write to {staging.parent} ({first_line(error)}). Is the disk full? What was saved before is "
            "intact: make room, then continue with --resume_from_checkpoint true."
        ) from error


@torch.no_grad()
def collect(tensors: Mapping[str, Tensor], keep: bool = True, first: int | None = None) -> dict[str, Tensor]:
    """Whole CPU copies, or only each tensor's `first` values. Under ZeRO-3 every rank calls this."""
    copies = {}
    for name, tensor in tensors.items():
        with gathered([tensor]):
            if keep and not tensor.is_meta:
                copies[name] = (tensor.data if first is None else tensor.data.flatten()[:first]).to("cpu", copy=True)
    return copies


def frozen_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters that training leaves alone."""
    return {name: value for name, value in module.named_parameters() if not value.requires_grad}


def frozen_sample(module: nn.Module) -> dict[str, Tensor]:
    """The first values of each frozen tensor, named as they are stored."""
    return {SAMPLE + name: value for name, value in collect(frozen_tensors(module), first=8).items()}


def read_checkpoint(folder: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A checkpoint's description and its tensors."""
    try:
        about = read_json(folder / CHECKPOINT_FILE)
        if about["format_version"] > CHECKPOINT_VERSION:
            raise LatentCoTError(f"{folder} has the newer format {about['format_version']}. Upgrade latent-cot.")
        return about, load_file(folder / TRAINED_FILE)
    except LatentCoTError:
        raise
    except (OSError, ValueError, KeyError, SafetensorError) as error:
        cause = first_line(error)
        raise LatentCoTError(f"{folder} is not a whole training checkpoint ({cause}). Name another one.") from error


def check_frozen(folder: Path, stored: Mapping[str, Tensor], sample: Mapping[str, Tensor]) -> None:
    """Refuse adapters for other frozen weights. The same weights in another dtype pass."""
    for name, values in sample.items():
        if name in stored and not torch.allclose(stored[name].float(), values.float(), rtol=1e-2, atol=1e-6):
            raise LatentCoTError(
                f"{folder} was trained on other frozen weights ({name.removeprefix(SAMPLE)} differs). Use the backbone "
                "that the run started from."
            )


@torch.no_grad()
def assign(folder: Path, stored: Mapping[str, Tensor], tensors: Mapping[str, Tensor]) -> None:
    """Copy stored tensors into a model's, strictly."""
    names = {name for name in stored if not name.startswith(SAMPLE)}
    differing = sorted(names ^ tensors.keys()) or [name for name in names if stored[name].shape != tensors[name].shape]
    if differing:
        raise LatentCoTError(
            f"{folder} does not fit this model: {differing[0]} and {len(differing) - 1} more tensors are missing, "
            "unexpected or of another shape. Use the settings that the run started with."
        )
    for name, tensor in tensors.items():
        tensor.copy_(stored[name])
