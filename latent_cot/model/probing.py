"""Stand-ins on which a backbone's behaviour is checked, in a few passes over a few tokens."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel

from ..portable.views import eval_view
from .weights import is_partitioned, is_quantised, isolated_init

# Settings that make a difference only beyond so many positions. A check shortens them, so that its tokens feel them.
LENGTH_SETTINGS = ("sliding_window", "attention_chunk_size", "floor_scale")
SHORT_LENGTH = 4
# Relative to a result's norm, in float32 on a CPU.
EXACT_TOLERANCE = 1e-4
MINIATURE_VOCABULARY = 32
MINIATURE_MLP_WIDTH = 64
# What a family's code raises at inputs that it was not written for.
FAMILY_ERRORS = (AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class Subject(NamedTuple):
    """A backbone in evaluation mode, and the relative error that rounding may cause in it."""

    backbone: PreTrainedModel
    tolerance: float

    def agree(self, actual: Tensor, expected: Tensor) -> bool:
        """Whether two results differ by no more than rounding."""
        error = (actual.to(expected).float() - expected.float()).norm()
        return bool(error <= self.tolerance * expected.float().norm())

    def tokens(self, length: int, first: int = 0) -> list[int]:
        """Some ids. The pad token is not among them, because some backbones warn of it."""
        size = min(self.backbone.get_input_embeddings().num_embeddings, MINIATURE_VOCABULARY)
        ids = [token for token in range(size) if token != getattr(self.backbone.config, "pad_token_id", None)]
        return [ids[(first + 7 * place) % len(ids)] for place in range(length)]


@contextmanager
def changed(config: PreTrainedConfig, **settings: int | str) -> Iterator[None]:
    """Inside, a config has other values."""
    before = {name: getattr(config, name) for name in settings}
    try:
        config.update(settings)
        yield
    finally:
        config.update(before)


def _layer_classes(config: PreTrainedConfig) -> set[type]:
    with torch.device("meta"):
        return {type(module) for module in AutoModelForCausalLM.from_config(copy.deepcopy(config)).modules()}


def _first_layers(config: PreTrainedConfig, depth: int) -> PreTrainedConfig:
    """The config of a backbone's first layers."""
    settings = config.to_dict()
    for name, value in settings.items():
        if isinstance(value, list) and len(value) == config.num_hidden_layers:
            settings[name] = value[:depth]
    settings[config.attribute_map.get("num_hidden_layers", "num_hidden_layers")] = depth
    if settings.get("num_kv_shared_layers"):
        settings["num_kv_shared_layers"] = 0
    if settings.get("per_layer_config"):
        overrides = settings["per_layer_config"].items()
        settings["per_layer_config"] = {layer: values for layer, values in overrides if int(layer) < depth}
    return type(config).from_dict(settings)


def _with_every_kind_of_layer(config: PreTrainedConfig) -> PreTrainedConfig:
    """The config with as few layers as show all that the backbone does."""
    classes = _layer_classes(config)
    layer_types = set(getattr(config, "layer_types", None) or ())
    for depth in range(2, config.num_hidden_layers, 2):
        try:
            short = _first_layers(config, depth)
            if set(getattr(short, "layer_types", None) or ()) == layer_types and _layer_classes(short) == classes:
                return short
        except Exception:  # Configs validate themselves, with errors of their own.
            continue
    return config


def miniature(config: PreTrainedConfig) -> PreTrainedModel:
    """A random model of the same class, in float32 on the CPU, with few layers, few tokens and narrow MLPs."""
    config = copy.deepcopy(config)
    vars(config).pop("quantization_config", None)
    for name, size in list(vars(config).items()):
        if "intermediate_size" in name and type(size) is int:
            setattr(config, name, min(size, MINIATURE_MLP_WIDTH))
        elif name in ("vocab_size", "vocab_size_per_layer_input"):
            setattr(config, name, MINIATURE_VOCABULARY)
        elif name.endswith("_token_id"):
            setattr(config, name, None if size is None else 0)
    config._attn_implementation = None
    torch.default_generator.manual_seed(0)
    with torch.device("cpu"):
        model = AutoModelForCausalLM.from_config(_with_every_kind_of_layer(config), dtype=torch.float32)
    for parameter in model.parameters():
        if parameter.ndim == 1:
            # Biases of 0 would hide what padding does.
            parameter.data += 0.1 * torch.randn_like(parameter)
    return model.eval()


@contextmanager
def _shortened(backbone: PreTrainedModel) -> Iterator[PreTrainedModel]:
    """A view of the backbone, in which windows and the like are short."""
    view = eval_view(backbone)
    for module in view.modules():
        vars(module).update({name: SHORT_LENGTH for name in LENGTH_SETTINGS if vars(module).get(name)})
    names = [name for name in LENGTH_SETTINGS if getattr(backbone.config, name, None)]
    with changed(backbone.config, **dict.fromkeys(names, SHORT_LENGTH)):
        yield view


@contextmanager
def subjects(backbone: PreTrainedModel) -> Iterator[list[Subject]]:
    """What a check must pass on, the most exact first. Nothing is drawn from the run's random numbers.

    The backbone's own weights are among them, unless they are only shapes, or partitioned by ZeRO-3. Where they are not
    in float32 on a CPU, rounding could hide a small fault, so a miniature is checked too.
    """
    can_run = backbone.device.type != "meta" and not is_partitioned(backbone)
    is_float32 = all(parameter.dtype == torch.float32 and parameter.is_cpu for parameter in backbone.parameters())
    is_exact = can_run and is_float32 and not any(map(is_quantised, backbone.modules()))
    with isolated_init(), torch.device("cpu"), torch.autocast("cpu", enabled=False), ExitStack() as stack:
        exact = backbone if is_exact else miniature(backbone.config)
        found = [Subject(stack.enter_context(_shortened(exact)), EXACT_TOLERANCE)]
        if can_run and not is_exact:
            tolerance = max(16 * torch.finfo(backbone.dtype).eps, 1e-2)
            found.append(Subject(stack.enter_context(_shortened(backbone)), tolerance))
        yield found
