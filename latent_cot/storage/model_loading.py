"""Loads a student from whatever holds one."""

import os
from pathlib import Path
from typing import Any

from ..errors import LatentCoTError
from ..folders.run_folder import CHECKPOINT_FILE, Run
from ..model import LatentCoTConfig, LatentCoTForCausalLM
from ..portable.modeling_latent_cot import HUB_OPTIONS
from .checkpoint import Checkpoint
from .pretrained import ModelSource, load_errors, load_tokenizer
from .restoring import restore


def newest_weights(source: ModelSource) -> ModelSource:
    """For a run's folder, the place of its newest weights. Any other source as it is."""
    return Run(source).newest() if Path(source).is_dir() else source


def _is_latent_model(source: ModelSource, **options: Any) -> bool:
    config, _ = LatentCoTConfig.get_config_dict(source, **options)
    return config.get("model_type") == LatentCoTConfig.model_type


def export_config(source: ModelSource, **options: Any) -> LatentCoTConfig:
    """The config of an export. Any other source is refused."""
    if Path(source, CHECKPOINT_FILE).exists():
        raise LatentCoTError(f"{source} is a checkpoint, not an export. Run `latent-cot export` first.")
    if Path(source).is_dir() and not Path(source, options.get("subfolder") or "", "config.json").exists():
        raise LatentCoTError(f"{source} holds no export. `latent-cot export` makes one from a checkpoint.")
    with load_errors(source):
        if not _is_latent_model(source, **options):
            raise LatentCoTError(f"{source} holds no latent-cot model. Give an export.")
        return LatentCoTConfig.from_pretrained(source, **options)


def load_model(
    source: str | os.PathLike[str],
    *,
    backbone: str | os.PathLike[str] | None = None,
    dtype: str | None = None,
    **kwargs: Any,
) -> LatentCoTForCausalLM:
    """Load a student with its tokenizer, which is `model.tokenizer`.

    Args:
        source: An export's folder or Hub id, or a `checkpoint-N` folder. A run's folder stands for its export or its
            last checkpoint, whichever was written later.
        backbone: Where a LoRA checkpoint's base model is now, if it has moved.
        dtype: Such as `"float32"`. By default, the one that was saved.
        kwargs: For an export, passed to `from_pretrained`: `device_map`, `quantization_config`, `token` and so on.
    """
    source = newest_weights(source)
    hub = {name: kwargs[name] for name in HUB_OPTIONS if name in kwargs}
    if Path(source, CHECKPOINT_FILE).exists():
        export_options = kwargs.keys() - {*HUB_OPTIONS, "trust_remote_code"}
        if export_options:
            raise LatentCoTError(
                f"{min(export_options)} needs an export, and {source} is a checkpoint. Run `latent-cot export` first."
            )
        model = restore(Checkpoint.read(Path(source)), backbone, dtype and str(dtype).removeprefix("torch."))
    else:
        with load_errors(source):
            if not _is_latent_model(source, **hub):
                raise LatentCoTError(f"{source} holds no latent-cot model. Give an export or a training checkpoint.")
            model = LatentCoTForCausalLM.from_pretrained(source, dtype=dtype or "auto", **kwargs)
    model.tokenizer = model.stored_tokenizer or load_tokenizer(source, **hub)
    return model


def load_student(source: ModelSource, seed: int, **kwargs: Any) -> LatentCoTForCausalLM:
    """A model to train: an export or a checkpoint with its own projector and markers, or a backbone with new ones."""
    source = newest_weights(source)
    if Path(source, CHECKPOINT_FILE).exists():
        return load_model(source, **kwargs)
    with load_errors(source):
        if LatentCoTForCausalLM.is_export(os.fspath(source), **kwargs):
            return LatentCoTForCausalLM.from_pretrained(source, **kwargs)
        return LatentCoTForCausalLM.from_backbone(source, seed=seed, **kwargs)
