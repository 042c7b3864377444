"""What the stock trainer would leave undone under DeepSpeed."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn
from transformers import TrainingArguments

from ..errors import LatentCoTError

# More parameters than any model has.
UNLIMITED = 10**13


def keep_gathered_weights(args: TrainingArguments) -> None:
    """Let ZeRO-3 keep a weight for as long as a later pass of the step will use it."""
    settings = args.deepspeed_plugin.deepspeed_config.get("zero_optimization", {})
    if settings.get("stage") == 3:
        settings.update(stage3_max_reuse_distance=UNLIMITED, stage3_max_live_parameters=UNLIMITED)


def _frozen_names(module: nn.Module) -> set[str]:
    return {name for name, value in module.named_parameters(remove_duplicate=False) if not value.requires_grad}


def save_engine(engine: nn.Module, folder: Path) -> None:
    """DeepSpeed's own checkpoint, without the frozen weights. It would keep those that have a second name."""

    def drop_frozen(module: nn.Module, state: dict[str, Tensor], *_: Any) -> None:
        for name in _frozen_names(module):
            state.pop(name, None)

    with engine.module.register_state_dict_post_hook(drop_frozen):
        engine.save_checkpoint(str(folder), exclude_frozen_parameters=True)


def allow_missing_frozen_weights(module: nn.Module, incompatible_keys: Any) -> None:
    """A hook for `load_state_dict`, which DeepSpeed calls strictly."""
    frozen = _frozen_names(module)
    incompatible_keys.missing_keys[:] = [name for name in incompatible_keys.missing_keys if name not in frozen]


def check_own_shard(checkpoint: Path, rank: int) -> None:
    """Refuse a checkpoint that lacks this rank's part of the optimiser."""
    if not any(checkpoint.glob(f"global_step*/*pp_rank_{rank}_mp_rank_*optim_states.pt")):
        raise LatentCoTError(
            f"{checkpoint} lacks DeepSpeed's files for rank {rank}. Resume on as many devices as before, and with a "
            "disk each, give every node the rank that it had."
        )
