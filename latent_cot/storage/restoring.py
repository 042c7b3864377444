"""Builds the student again from a checkpoint, and tries that out before training begins."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from peft import PeftConfig
from safetensors.torch import load_file
from torch import Tensor, nn
from transformers import GenerationConfig
from transformers.initialization import no_init_weights

from ..errors import LatentCoTError, first_line
from ..files import JSONObject
from ..folders.run_folder import FROZEN_FILE
from ..model import LatentCoTConfig, LatentCoTForCausalLM
from ..model.adapters import describe_adapters, inject, without_initialisation
from ..model.generation_config import savable_config
from ..model.merging import lossless_merge_dtype, unload_adapters
from ..model.weights import isolated_init, shape_of, stored_tensors
from ..portable.modeling_latent_cot import DOCUMENTS
from .checkpoint import BACKBONE, SAMPLE, Checkpoint, check_fit, sample_of
from .pretrained import ModelSource, load_backbone


def _add_adapters(model: LatentCoTForCausalLM, about: JSONObject, initialise: bool = False) -> None:
    if about["peft_config"]:
        config = PeftConfig.from_peft_type(**about["peft_config"])
        inject(
            model.backbone,
            config if initialise else without_initialisation(config),
            about.get("adapter_name", "default"),
        )


def _fill(holder: nn.Module, values: Mapping[str, Tensor], dtype: torch.dtype | None = None) -> set[str]:
    """Give the module's tensors those of `values` that fit them, and return their names."""
    tensors = stored_tensors(holder)
    names = {name for name in tensors.keys() & values.keys() if tensors[name].shape == values[name].shape}
    for name in names:
        tensors[name].data = values[name].to(dtype or tensors[name].dtype)
    return names


def restore(
    checkpoint: Checkpoint, backbone: ModelSource | None = None, dtype: str | None = None
) -> LatentCoTForCausalLM:
    """The student, merged. `backbone` says where its base model has moved to."""
    folder = checkpoint.path
    about = checkpoint.about
    config = LatentCoTConfig.from_pretrained(folder)
    source = backbone or about["backbone"]
    file = folder.parent / FROZEN_FILE
    if source and Path(source).is_absolute() and not Path(source).exists():
        raise LatentCoTError(f"{folder} needs its base model, which is not at {source}. If it moved, pass --backbone.")
    vars(config.text_config).pop("quantization_config", None)
    config.text_config.dtype = getattr(torch, about["dtype"])
    with no_init_weights():
        model = LatentCoTForCausalLM(config)
    model.backbone.tie_weights()
    model.reset_latent_modules()
    # Under this name, its tensors are called as in the checkpoint.
    holder = nn.ModuleDict({"student": model})
    filled: set[str] = set()
    if source:
        base = load_backbone(source, about.get("backbone_dtype") or about["dtype"]).backbone.state_dict()
        filled = _fill(holder, {BACKBONE + name: value for name, value in base.items()})
    # The first release did not store the frozen weights that an initialisation such as PiSSA had changed.
    _add_adapters(model, about, initialise=bool(source) and "stores_frozen" not in about)

    frozen = {name for name in stored_tensors(holder) if SAMPLE + name in checkpoint.tensors}
    if frozen and about.get("stores_frozen", not source) and (file.exists() or not backbone):
        if not file.exists():
            raise LatentCoTError(f"{folder} needs its frozen weights from {file}. Put it back, or pass --backbone.")
        filled |= _fill(holder, load_file(file))
    inside = [name for name in sorted(frozen) if name.startswith(BACKBONE)]
    missing = [name for name in inside if filled.isdisjoint([name, name.replace(".base_layer", "")])]
    if missing:
        raise LatentCoTError(
            f"{folder} was trained on other frozen weights ({missing[0]} is missing). Use its own backbone."
        )
    checkpoint.check_frozen(sample_of(holder, inside))
    trained = {name: value for name, value in checkpoint.tensors.items() if name.startswith("student.")}
    check_fit(folder, trained, holder, dict(holder.named_parameters()).keys() - frozen)
    # Merge from the trained precision, and round once.
    _fill(holder, trained, torch.float32)
    wanted = getattr(torch, dtype) if dtype else lossless_merge_dtype(model, getattr(torch, about["dtype"]))
    unload_adapters(model, merge=True, dtype=wanted)
    for parameter in model.requires_grad_().parameters():
        parameter.data = parameter.data.to(wanted)
    config.dtype = config.text_config.dtype = wanted
    model.generation_config = GenerationConfig.from_pretrained(folder)
    model.documents = {name: (folder / name).read_bytes() for name in DOCUMENTS if (folder / name).exists()}
    return model.eval()


def check_round_trip(model: LatentCoTForCausalLM) -> None:
    """Refuse a model whose stored settings would not build the same tensors again. No weight is read."""
    try:
        with TemporaryDirectory() as folder, isolated_init():
            for part in (model.portable_config(), savable_config(model.generation_config)):
                part.save_pretrained(folder)
            config = LatentCoTConfig.from_pretrained(folder)
            with torch.device("meta"):
                twin = LatentCoTForCausalLM(config)
                _add_adapters(twin, describe_adapters(model.backbone))
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise LatentCoTError(f"This model could not be saved and loaded again: {first_line(error)}") from error
    own, rebuilt = ({(name, shape_of(each, name)) for name in stored_tensors(each)} for each in (model, twin))
    if own != rebuilt:
        name, _ = min(own ^ rebuilt)
        raise LatentCoTError(
            f"This model could not be saved and loaded again: its config does not describe {name}. Change a backbone "
            "only through its config, resize_token_embeddings() or one peft_config."
        )
