"""Stage 2: the union's decoder learns to predict the encoder's latents.

Π <think> z_1 … z_M </think> A
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ...engine import pack, run_trunk, targets
from ...errors import LatentCoTError
from ...model import LatentCoTForCausalLM
from ...model.adapters import add_adapters, has_adapters
from ...model.merging import make_plain
from ...portable.feedback import mix_embeddings
from ...storage.run import STAGES
from ...training import Batch, Counts, Outputs, TrainingModule, token_mean
from ...training.lean_layers import streamline
from ...training.monitoring import count_parameters
from ...training.preparing import quantisation, set_precision
from .config import LatentSFTBase
from .stage1 import train_stage1, with_soft_labels

NOISE_RANGE, MAX_DRAWS = (-1.5, 3.0), 100


class LatentSFTModule(TrainingModule):
    """One teacher-forced pass. Gives `ce` for each answer token, and `kl` (M,) for each latent."""

    def forward(self, batch: Batch) -> Outputs:
        backbone, ids, shares = self.student.backbone, batch["soft_ids"], batch["soft_shares"]
        embeds = backbone.get_input_embeddings()(batch["trunk"]["ids"])
        embeds = embeds.index_put((batch["slots"],), mix_embeddings(backbone, ids, shares))
        states = run_trunk(backbone, batch["trunk"], embeds)
        soft_ce = self.token_loss(states.index_select(0, batch["slots"] - 1), ids, shares)
        return {"ce": self.cross_entropy(states, batch["targets"]), "kl": soft_ce - torch.special.entr(shares).sum(-1)}


class LatentSFTTrainer(LatentSFTBase):
    """`train()` runs stage 1, labels the examples, and trains with `L = CE(</think>, A) + KL`.

    See [`LatentCoTTrainer`] for the arguments. Each of the four runs gets fresh adapters from `peft_config`.
    """

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        if quantisation(model):
            raise LatentCoTError(
                "latent_sft merges its adapters between runs, which needs weights that are not quantised."
            )
        if self.peft_config is None and (has_adapters(model) or not all(p.requires_grad for p in model.parameters())):
            raise LatentCoTError("Each run of latent_sft trains new adapters or all weights. Pass a peft_config.")
        return LatentSFTModule(model)

    def extra_parameters(self) -> dict[str, int]:
        named = self.model.backbone.base_model.named_parameters()
        encoder = count_parameters(value for name, value in named if "lora_" not in name)
        return super().extra_parameters() | {"training_parameters": encoder + self.model.config.hidden_size}

    def run_earlier_stages(self) -> None:
        if "soft_ids" in self.train_dataset.column_names:
            return
        folder, student = Path(self.args.output_dir, STAGES), self.model.student
        union = train_stage1(self, folder)
        self.train_dataset = with_soft_labels(self, union, self.train_dataset, folder)
        make_plain(student.backbone, merge=False)
        student.backbone.load_state_dict(union.student.backbone.state_dict())
        # Some initialisations read the weights, so the adapters come after them. As in a run that was resumed here.
        torch.manual_seed(self.args.seed)
        if self.peft_config is not None:
            add_adapters(student.backbone, self.peft_config)
            set_precision(self.model, self.args)
            streamline(self.model)

    def _noisy(self, ids: NDArray[Any], shares: NDArray[Any], draw: np.random.Generator) -> NDArray[Any]:
        """One example's log-shares (M, K) under Gumbel noise, drawn again while a latent would read as the end."""
        for _ in range(MAX_DRAWS):
            noise = (self.args.gumbel_scale * draw.gumbel(size=shares.shape)).clip(*NOISE_RANGE)
            scores = (np.log(shares + 1e-10) + noise) / self.args.gumbel_temperature
            if self.model.config.stop_token_id not in ids[np.arange(len(ids)), scores.argmax(axis=1)]:
                break
        return scores

    def plan_batch(self, batch: Batch, micro_step: int | None) -> Batch:
        rows, draw, shape = batch["examples"].rows, self.step_generator(micro_step), (-1, self.args.mixture_top_k)
        ids = [np.array(row["soft_ids"], dtype=np.int64).reshape(shape) for row in rows]
        scores = [
            self._noisy(own, np.reshape(row["soft_shares"], shape), draw) for row, own in zip(rows, ids, strict=True)
        ]
        blanks, answers = [[0] * len(own) for own in ids], [row["answer_ids"] for row in rows]
        trunk = pack(
            [row["question_ids"] + blank + row["answer_ids"][:-1] for row, blank in zip(rows, blanks, strict=True)]
        )
        asked, sizes = np.array([len(row["question_ids"]) for row in rows]), np.array([len(own) for own in ids])
        return batch | {
            "trunk": trunk,
            "slots": targets(trunk, asked, blanks)["index"],
            "soft_ids": torch.from_numpy(np.concatenate(ids)),
            "soft_shares": torch.from_numpy(np.concatenate(scores)).softmax(dim=1).float(),
            "latents_in_example": torch.from_numpy(sizes.repeat(sizes)),
            "targets": targets(trunk, asked + sizes - 1, answers),
            "counts": {"ce": sum(map(len, answers)), "kl": int(np.count_nonzero(sizes))},
        }

    def compute_loss(
        self, model: Any, inputs: Batch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Any:
        outputs, counts = model(inputs), num_items_in_batch
        examples = max(inputs["counts"]["kl"], 1) if counts is None else counts["kl"]
        kl = (outputs["kl"] / inputs["latents_in_example"]).sum() / examples
        terms = {"ce": token_mean(outputs["ce"], "ce", counts), "kl": kl}
        return self.report(terms["ce"] + kl, terms, outputs, return_outputs)
