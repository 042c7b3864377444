"""Loads a student from an export or from a training checkpoint."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from huggingface_hub.errors import HFValidationError
from peft import PeftConfig
from safetensors import SafetensorError
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from ..errors import LatentCoTError, first_line
from ..hub import check_reachable
from ..model import LatentCoTConfig, LatentCoTForCausalLM
from ..model.backbones import check_config
from . import storage
from .lora import add_adapters, remove_adapters


@contextmanager
def loading(source: Any) -> Iterator[None]:
    """Say in one line why a model or a tokenizer could not be loaded."""
    try:
        if not Path(source).exists():
            check_reachable(os.fspath(source), "config.json")
        yield
    except (OSError, HFValidationError, SafetensorError) as error:
        if Path(source).is_dir():
            raise LatentCoTError(f"Could not load {source}: {first_line(error)}") from error
        raise LatentCoTError(
            f"{source} is not a local folder, and could not be fetched from the Hub ({first_line(error)}). Check the "
            "name, your connection and your token, or give a folder."
        ) from error


def load_tokenizer(source: Any, **kwargs: Any) -> Any:
    """The tokenizer of a model. A folder without one is an error, where transformers makes an empty one."""
    with loading(source):
        tokenizer = AutoTokenizer.from_pretrained(source, **kwargs)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise LatentCoTError(f"{source} holds no tokenizer. Save one there with tokenizer.save_pretrained().")
    return tokenizer


def load_backbone(source: Any, dtype: Any, weights: bool = True, **kwargs: Any) -> LatentCoTForCausalLM:
    """`from_backbone`, with clear errors. Without `weights`, only the config is read, and the tensors are shapes."""
    with loading(source):
        if weights:
            return LatentCoTForCausalLM.from_backbone(source, dtype=dtype, **kwargs)
        config = AutoConfig.from_pretrained(source, **kwargs).get_text_config()
    check_config(config)
    with torch.device("meta"):
        return LatentCoTForCausalLM.from_backbone(AutoModelForCausalLM.from_config(config, dtype=dtype, **kwargs))


def load_student(source: Any, seed: int, **kwargs: Any) -> LatentCoTForCausalLM:
    """A model to train: an export with its own projector and markers, or a backbone with new ones."""
    with loading(source):
        if LatentCoTForCausalLM.is_export(os.fspath(source), **kwargs):
            return LatentCoTForCausalLM.from_pretrained(source, dtype=kwargs.get("dtype", "auto"))
        return LatentCoTForCausalLM.from_backbone(source, seed=seed, **kwargs)


def _from_checkpoint(folder: Path, backbone: Any, dtype: Any) -> LatentCoTForCausalLM:
    about, stored = storage.read_checkpoint(folder)
    config, dtype = LatentCoTConfig.from_pretrained(folder), dtype or about["dtype"]
    if source := backbone or about["backbone"]:
        if Path(source).is_absolute() and not Path(source).exists():
            raise LatentCoTError(
                f"{folder} needs its base model, which is not at {source}. If it moved, pass --backbone."
            )
        inner = load_backbone(source, dtype).backbone
        config.text_config = inner.config
        model = LatentCoTForCausalLM(config, inner)
    else:
        config.text_config.dtype = getattr(torch, dtype)
        model = LatentCoTForCausalLM(config)
    if about["peft_config"]:
        add_adapters(model.backbone, PeftConfig.from_peft_type(**about["peft_config"]))

    parameters = {f"student.{name}": value for name, value in model.named_parameters()}
    frozen = {name: parameters.pop(name) for name in list(parameters) if storage.SAMPLE + name in stored}
    if frozen and not source:
        if not (file := folder.parent / storage.FROZEN_FILE).exists():
            raise LatentCoTError(f"{folder} needs its frozen weights from {file}. Put it back, or pass --backbone.")
        storage.assign(file, {name: value for name, value in load_file(file).items() if name in frozen}, frozen)
    sample = storage.collect(frozen, first=8)
    storage.check_frozen(folder, stored, {storage.SAMPLE + name: value for name, value in sample.items()})
    for parameter in parameters.values():
        # Merge from the trained precision, and round once.
        parameter.data = parameter.data.float()
    storage.assign(folder, {name: value for name, value in stored.items() if name.startswith("student.")}, parameters)
    remove_adapters(model, merge=True)
    for parameter in model.parameters():
        parameter.data = parameter.data.to(model.dtype)
    model.generation_config = GenerationConfig.from_pretrained(folder)
    return model.eval()


def load_model(
    source: str | os.PathLike[str], *, backbone: str | os.PathLike[str] | None = None, dtype: str | None = None
) -> Any:
    """Load a student with its tokenizer, which is `model.tokenizer`.

    Args:
        source: An export's folder or Hub id, or a `checkpoint-N` folder. A run that has no export yet stands for its
            last checkpoint.
        backbone: Where a LoRA checkpoint's base model is now, if it has moved.
        dtype: Such as `"float32"`. By default, the one that was saved.
    """
    folder = Path(source)
    if not storage.holds_model(folder) and (checkpoints := storage.checkpoints_in(folder)):
        source = folder = checkpoints[-1]
    if (folder / storage.CHECKPOINT_FILE).exists():
        model = _from_checkpoint(folder, backbone, dtype)
    else:
        with loading(source):
            if LatentCoTConfig.get_config_dict(source)[0].get("model_type") != LatentCoTConfig.model_type:
                raise LatentCoTError(f"{source} holds no latent-cot model. Give an export or a training checkpoint.")
            model = LatentCoTForCausalLM.from_pretrained(source, dtype=dtype or "auto")
    model.tokenizer = load_tokenizer(source)
    return model
