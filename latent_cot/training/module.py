"""The one module that DDP or DeepSpeed wraps."""

from typing import Any

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..engine import Branch, CompiledStep, Targets, TokenLoss, start_branch
from ..model import LatentCoTForCausalLM
from ..model.weights import count_parameters
from ..portable.traits import Traits
from .batches import Batch, Outputs
from .lean_lora import share_adapters
from .monitoring import mean_over_ranks
from .stock_fields import OLD_CHECKPOINTING_NAMES


class TrainingModule(nn.Module):
    """The student, and the heads that exist only during training.

    A method's subclass runs all its passes and heads in `forward(batch)`, and returns what `compute_loss` needs.
    One call and one backward pass for each batch keep DDP and ZeRO correct. As with peft's models, what this module
    lacks is looked up on the student, so `trainer.model.generate_latent(...)` works.
    """

    # `Trainer` would look this up on the student, and miss its adapters.
    is_quantized = False

    # So that an older `Trainer`, too, divides the loss by the number of micro-batches.
    accepts_loss_kwargs = False

    # Whether `forward` takes latent steps one after another, which are what `torch_compile` compiles.
    takes_steps = False

    def __init__(self, student: LatentCoTForCausalLM, **heads: nn.Module) -> None:
        super().__init__()
        self.student = student
        self.heads = nn.ModuleDict(heads)
        self.token_loss = TokenLoss(student.get_output_embeddings(), Traits.of(student.backbone.config))
        self.compiled_step: CompiledStep | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Outputs:
        with share_adapters():
            return super().__call__(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name == "student" or name.startswith("_"):
                raise
            return getattr(self.student, name)

    def activation_checkpointing_enable(self, **options: Any) -> None:
        """Checkpoint the student's layers, and those of any language model among the heads."""
        for model in [self.student, *self.heads.values()]:
            if isinstance(model, PreTrainedModel):
                name = "gradient" if OLD_CHECKPOINTING_NAMES else "activation"
                getattr(model, f"{name}_checkpointing_enable")(**options)

    if OLD_CHECKPOINTING_NAMES:
        gradient_checkpointing_enable = activation_checkpointing_enable

    def branch(self, batch: Batch, first: Tensor, room: int, all_layers: bool = False) -> Branch:
        """Start a [`Branch`] on a batch's `trunk` and `fork`. Its steps feed `room` positions before the `tail`."""
        compiled = self.compiled_step if self.training and torch.is_grad_enabled() else None
        # A compiled step must not depend on the batch's tail, which then finds its own room.
        if compiled is None:
            _, tail_width = batch["tail"]["shapes"][0]
            room += tail_width
        return start_branch(self.student.backbone, batch["trunk"], batch["fork"], first, all_layers, room, compiled)

    def cross_entropy(self, states: Tensor, targets: Targets) -> Tensor:
        """The losses (M,) at the labelled ones of packed states (T, D)."""
        return self.token_loss(states.index_select(0, targets["index"]), targets["labels"])

    def trained_tensors(self) -> dict[str, Tensor]:
        """All that training changes: trainable parameters, and the heads' statistics."""
        tensors: dict[str, Tensor] = {name: value for name, value in self.named_parameters() if value.requires_grad}
        for prefix, module in self.heads.named_modules(prefix="heads"):
            if isinstance(module, nn.BatchNorm1d):
                tensors.update(module.named_buffers(prefix=prefix))
        return tensors

    def parameter_counts(self) -> tuple[int, int]:
        """The number of parameters, and of those that train."""
        trained = (parameter for parameter in self.parameters() if parameter.requires_grad)
        return count_parameters(self.parameters()), count_parameters(trained)

    def is_finite(self, accelerator: Accelerator) -> bool:
        """Whether all that trains is finite, on every rank."""
        tensors = [getattr(tensor, "ds_tensor", tensor).detach() for tensor in self.trained_tensors().values()]
        broken = torch.stack([(~tensor.isfinite()).any().to(accelerator.device) for tensor in tensors]).sum()
        return not accelerator.reduce(broken, "sum")

    def move_buffers(self, device: torch.device) -> None:
        """ZeRO-3 moves only parameters."""
        for module in self.modules():
            for name, buffer in module.named_buffers(recurse=False):
                setattr(module, name, buffer.to(device))

    def average_statistics(self, accelerator: Accelerator) -> None:
        """Give every rank the same BatchNorm statistics, so that one checkpoint stands for all."""
        if accelerator.num_processes == 1:
            return
        for module in self.heads.modules():
            if isinstance(module, nn.BatchNorm1d):
                for buffer in module.buffers():
                    buffer.copy_(mean_over_ranks(buffer.float(), accelerator))
