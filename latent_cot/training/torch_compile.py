"""What `torch_compile` does here. Packed passes change their shapes with every batch, so only the latent step gains."""

import logging

from accelerate import Accelerator
from accelerate.utils import DynamoBackend
from datasets import Dataset

from ..engine import CompiledStep, is_packed
from .corpus import list_lengths
from .module import TrainingModule

logger = logging.getLogger(__name__)


def compiled_step(
    accelerator: Accelerator, module: TrainingModule, rows: Dataset | None, use_fsdp: bool
) -> CompiledStep | None:
    """Take compiling over from accelerate, which would compile the whole module anew for every batch."""
    plugin = accelerator.state.dynamo_plugin
    deepspeed = accelerator.state.deepspeed_plugin
    if plugin.backend == DynamoBackend.NO:
        return None
    options = plugin.to_kwargs()
    plugin.backend = DynamoBackend.NO
    obstacles = {
        "this method trains without one": not module.takes_steps,
        "ZeRO-3 gathers weights between its layers": deepspeed is not None and deepspeed.zero_stage == 3,
        "FSDP gathers weights between its layers": use_fsdp,
        "on the plain engine its shape changes with every batch": not is_packed(module.student.backbone),
    }
    reason = next((reason for reason, holds in obstacles.items() if holds), None)
    if reason is not None:
        logger.warning(f"torch_compile has no effect: it compiles the latent step, and {reason}.")
        return None
    return CompiledStep(0 if rows is None else int(list_lengths(rows, "question_ids").max()), **options)
