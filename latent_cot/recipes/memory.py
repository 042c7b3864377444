"""Estimates a training step's peak memory on one device, from shapes alone."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc
from torch import nn

from ..losses.cross_entropy import CHUNK_ELEMENTS
from ..model.merging import is_adapter_layer
from ..training import LatentCoTTrainer

# The libraries on a CPU; the context and workspaces on a GPU.
RUNTIME_BYTES = 0.8e9
# ZeRO-3 keeps up to this many gathered parameters, by default.
LIVE_PARAMETERS = 1e9
STRATEGIES = ("DDP", "ZeRO-2", "ZeRO-3", "ZeRO-3 with offload")


@dataclass
class Load:
    """The heaviest micro-batch of a shuffled epoch."""

    examples: int
    positions: int
    longest_question: int
    mean_length: float  # of the sequence that a position is in


def heaviest_batch(trainer: LatentCoTTrainer, size: int) -> Load:
    """Positions are counted as PMPS and CODI lay them out, which the other methods come close to."""
    table = trainer.train_dataset.with_format("arrow")[:]
    config = trainer.model.config
    question, chain, answer = (
        pc.list_value_length(table[f"{name}_ids"]).to_numpy() for name in ("question", "chain", "answer")
    )
    lengths = question + chain + answer
    latents = config.num_latents * (1 + (config.num_iterations or 0))
    positions = lengths + (latents + 1 + answer) * config.use_markers + chain * ("decoder" in trainer.model.heads)
    rollouts = getattr(trainer.args, "num_generations", 0)
    if rollouts:
        positions = rollouts * (question + latents + trainer.args.max_completion_length)
    size = min(size, len(lengths))
    batches = np.random.default_rng(0).permutation(len(lengths))[: len(lengths) // size * size].reshape(-1, size)
    rows = batches[positions[batches].sum(axis=1).argmax()]
    mean_length = float(np.average(lengths[rows], weights=lengths[rows]))
    return Load(size, int(positions[rows].sum()), int(question[rows].max()), mean_length)


def _activations(trainer: LatentCoTTrainer, load: Load, width: int) -> float:
    """Bytes kept for the backward pass, where a computed value takes `width` bytes."""
    backbone = trainer.model.backbone
    config = backbone.config
    adapted = [module for module in backbone.modules() if is_adapter_layer(module)]
    layers = config.num_hidden_layers
    size = config.hidden_size
    heads = config.num_attention_heads
    head_size = getattr(config, "head_dim", None) or size // heads
    keys = 2 * head_size * (getattr(config, "num_key_value_heads", None) or heads)
    inner = getattr(config, "intermediate_size", None) or getattr(config, "n_inner", None) or 4 * size
    gated = any("gate" in name for name, _ in backbone.named_modules())

    # For one position in one layer: two norms in float32, attention, the MLP, and the inputs of what trains.
    kept = 2 * 4 * size + width * (2 * heads * head_size + keys + (3 if gated else 1) * inner)
    for module in adapted:
        masked = isinstance(next(iter(module.lora_dropout.values()), None), nn.Dropout)
        kept += (module.in_features * (width + masked) + width * max(module.r.values())) / layers
    kept += 0 if adapted else width * (4 * size + inner)
    if trainer.args.device.type == "cpu" and (
        getattr(config, "attn_pdrop", 0) or getattr(config, "attention_dropout", 0)
    ):
        # With dropout, a CPU has no fused attention.
        kept += 3 * 4 * heads * load.mean_length
    questions = width * keys * load.examples * load.longest_question
    if not trainer.args.activation_checkpointing:
        return (layers + 1) * (kept * load.positions + questions)
    return layers * (backbone.dtype.itemsize * size * load.positions + questions) + 2 * kept * load.positions


def estimate_memory(trainer: LatentCoTTrainer, load: Load, devices: int) -> dict[str, float]:
    """Peak bytes on one of `devices`, for each of `STRATEGIES`."""
    parameters = list(trainer.model.parameters())
    mixed = trainer.args.bf16 or trainer.args.fp16
    total, trained = trainer.model.parameter_counts()
    width = 2 if mixed else trainer.model.dtype.itemsize
    frozen = sum(parameter.numel() * parameter.itemsize for parameter in parameters if not parameter.requires_grad)
    head = trainer.model.get_output_embeddings().weight
    # A chunk's logits exist in three forms. A trainable head's gradient is summed from two parts.
    step = (
        RUNTIME_BYTES + _activations(trainer, load, width) + 12 * CHUNK_ELEMENTS + 4 * head.numel() * head.requires_grad
    )
    # A float32 weight, its gradient and AdamW's two moments.
    state = 16 * trained
    gathered = width * min(total, LIVE_PARAMETERS)
    plain = frozen + state + 2 * trained * mixed + 4 * trained * (devices > 1)
    sizes = plain, width * total + state / devices, (width * total + state) / devices + gathered, gathered
    return {name: step + size for name, size in zip(STRATEGIES, sizes, strict=True)}
