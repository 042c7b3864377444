"""SIM-CoT: CODI, with a second language model that must write step i from the latent z_i alone."""

from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from ..data import Row
from ..engine import Inputs, Packing, TokenLoss, pack, prepare_backbone, run_trunk, token_inputs, vector_inputs
from ..errors import LatentCoTError
from ..model import LatentCoTForCausalLM
from ..model.adapters import plain_copy
from ..portable.backbone import decoder_of
from ..portable.traits import Traits
from ..storage.pretrained import load_backbone, load_shapes
from ..training import Batch, Counts, Loss, Outputs, TrainingModule, setting
from .codi import CODIBatch, CODIConfig, CODIModule, CODITrainer, Reasoning, teacher_and_student


@dataclass
class SIMCoTConfig(CODIConfig):
    """The settings of [`SIMCoTTrainer`]."""

    step_weight: float = setting(1.0, "λ, the weight of the step decoder's loss.", 0)
    decoder_name_or_path: str | None = setting(None, "The step decoder. By default, a copy of the backbone.")
    decoder_logit_rank: int = setting(128, "The rank of the map between two vocabularies of different sizes.", 1)

    fixed_on_resume = (*CODIConfig.fixed_on_resume, "decoder_name_or_path", "decoder_logit_rank")


class SIMCoTBatch(CODIBatch, total=False):
    """The decoder's S sequences, of M tokens in all."""

    steps: Packing  # each begins with the place of its latent
    step_sources: tuple[Tensor, Tensor]  # (S,) the example and the latent of each
    step_labels: Tensor  # (M,)
    step_weights: Tensor  # (M,) with which every latent's steps count alike


def step_layout(rows: list[Row], num_latents: int, waiting: int, eos: int) -> SIMCoTBatch:
    """CODI's layout, and a sequence for each (example, slot) that has a step. The last slot takes any surplus."""
    slots = []
    examples = []
    written = []
    for example, row in enumerate(rows):
        ends = row["step_ends"][:num_latents] + row["step_ends"][num_latents:][-1:]
        for slot, (start, end) in enumerate(pairwise([0, *ends])):
            slots.append(slot)
            examples.append(example)
            written.append([*row["chain_ids"][start:end], eos])
    token_slots = [slot for slot, text in zip(slots, written, strict=True) for _ in text]
    tokens_in_slot = Counter(token_slots)
    weights = [1 / (tokens_in_slot[slot] * len(tokens_in_slot)) for slot in token_slots]
    if not slots:
        # A sequence without weight keeps this rank's calls and gradients in step with the others'.
        slots.append(0)
        examples.append(0)
        written.append([eos])
        weights.append(0.0)
    return {
        **teacher_and_student(rows, waiting),
        "steps": pack([[0, *text[:-1]] for text in written]),
        "step_sources": (torch.tensor(examples), torch.tensor(slots)),
        "step_labels": torch.tensor([token for text in written for token in text]),
        "step_weights": torch.tensor(weights),
    }


def _decoder_heads(decoder: PreTrainedModel, student_head: nn.Linear, rank: int) -> dict[str, nn.Module]:
    """The decoder, between maps from the student's width and to the student's vocabulary, where those differ."""
    head = decoder.get_output_embeddings()
    adapter: nn.Module = nn.Identity()
    logit_map: nn.Module = nn.Identity()
    traits = Traits.of(decoder.config)
    if head.in_features != student_head.in_features:
        adapter = nn.Linear(student_head.in_features, head.in_features)
    if head.out_features != student_head.out_features:
        logit_map = nn.Sequential(OrderedDict(head=head, down=nn.Linear(head.out_features, rank, bias=False)))
        head = nn.Linear(rank, student_head.out_features, bias=False)
        traits = Traits()
    # It reads the student's embeddings, and its own would never get a gradient.
    decoder_of(decoder).set_input_embeddings(None)
    return {
        "adapter": adapter,
        "decoder": decoder_of(decoder),
        "logit_map": logit_map,
        "step_loss": TokenLoss(head, traits),
    }


class SIMCoTModule(CODIModule):
    """Adds `ce_step` (M,), the decoder's loss for each token of each step."""

    def run_heads(self, batch: CODIBatch, reasoning: Reasoning) -> Outputs:
        batch = cast(SIMCoTBatch, batch)
        steps = batch["steps"]
        decoder: PreTrainedModel = self.heads["decoder"]
        # z_{N+1} is decoded, but never fed back.
        latents = torch.cat([reasoning.fed, self.student.next_latent(reasoning.last_state)[:, None]], dim=1)
        tokens = token_inputs(self.student.backbone, steps["ids"])
        inputs = tokens.with_vectors(steps["starts"], latents[batch["step_sources"]])
        embeds = self.heads["adapter"](inputs.embeds.to(decoder.dtype))
        # To a decoder with another vocabulary, the student's tokens are vectors like any other.
        knows_tokens = isinstance(self.heads["logit_map"], nn.Identity)
        states = run_trunk(decoder, steps, Inputs(embeds, inputs.ids) if knows_tokens else vector_inputs(embeds))
        return {"ce_step": self.heads["step_loss"](self.heads["logit_map"](states), batch["step_labels"])}


class SIMCoTTrainer(CODITrainer):
    """Trains with CODI's loss `+ λ·L_step`. The decoder is never exported. See [`LatentCoTTrainer`]."""

    method = "sim_cot"
    config_class = SIMCoTConfig
    needs_steps = True

    def batch_layout(self, model: LatentCoTForCausalLM) -> Callable[[list[Row]], Batch]:
        config = model.config
        eos = self.encoder.tokenizer.eos_token_id
        return partial(step_layout, num_latents=config.num_latents, waiting=config.waiting_latents, eos=eos)

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        if model.config.num_latents < 1:
            raise LatentCoTError("SIM-CoT needs num_latents of 1 or more. Otherwise, use codi.")
        if model.config.num_iterations == 0:
            raise LatentCoTError("With num_iterations=0 the latents hold no step for SIM-CoT to decode. Use 1 or more.")
        if self.args.decoder_name_or_path:
            load = load_shapes if model.device.type == "meta" else load_backbone
            decoder = load(self.args.decoder_name_or_path, model.dtype).backbone
        else:
            decoder = plain_copy(model.backbone)
        prepare_backbone(decoder, self.args.engine)
        heads = _decoder_heads(decoder, model.get_output_embeddings(), self.args.decoder_logit_rank)
        return SIMCoTModule(model, **heads)

    def compute_loss(
        self, model: nn.Module, inputs: CODIBatch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Loss:
        """The loss of one micro-batch, as the class describes it."""
        outputs = model(inputs)
        loss, terms = self.self_distillation(outputs, num_items_in_batch)
        terms["ce_step"] = (outputs["ce_step"] * cast(SIMCoTBatch, inputs)["step_weights"]).sum()
        return self.report(loss + self.args.step_weight * terms["ce_step"], terms, outputs, return_outputs)
