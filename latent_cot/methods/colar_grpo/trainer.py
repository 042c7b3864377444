"""Draws rollouts for each batch of questions, rewards them, and takes a clipped step."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from accelerate.utils import send_to_device
from torch import Tensor

from ...data import Encoder, Row
from ...errors import LatentCoTError
from ...losses.policy import clipped_losses, group_advantages
from ...model import LatentCoTConfig, LatentCoTForCausalLM
from ...training import Batch, Counts, LatentCoTTrainer, TrainingModule, token_mean
from ..colar import FORMAT
from .config import CoLaRGRPOConfig
from .policy import PolicyModule
from .rewards import RewardFunction, Rewards
from .rollouts import Rollouts, laid_out, roll_out


class CoLaRGRPOTrainer(LatentCoTTrainer):
    """Trains a `colar` model on questions and answers alone. See [`LatentCoTTrainer`] for the other arguments.

    Args:
        reward_funcs: One function or several, which take the place of those that `args` names. Each is called with
            the lists `prompts` (the questions), `completions`, `completion_ids`, `answer` and `num_latents`, and with
            `trainer_state`. It returns a number for each completion.
    """

    method = "colar_grpo"
    config_class = CoLaRGRPOConfig
    evaluates_loss = False

    def __init__(
        self, model: Any, args: Any = None, *, reward_funcs: RewardFunction | list[Any] | None = None, **kwargs: Any
    ) -> None:
        args = CoLaRGRPOConfig() if args is None else args
        if isinstance(args, CoLaRGRPOConfig):
            if args.deepspeed_plugin is not None:
                raise LatentCoTError("colar_grpo does not run under DeepSpeed. Use DDP, with LoRA to save memory.")
            self.rewards = Rewards(args.reward_funcs if reward_funcs is None else reward_funcs, args.reward_weights)
        super().__init__(model, args, **kwargs)

    def _encoder_for(self, tokenizer: Any, earlier: LatentCoTConfig) -> Encoder:
        """The prompt is the supervised stage's, with its thinking speed."""
        if earlier.feedback != "gaussian" or earlier.stop_token_id is None:
            raise LatentCoTError(
                "colar_grpo goes on from a colar model. Train with --method colar, and give its export."
            )
        for name in ("use_chat_template", "projector_hidden_size"):
            if getattr(self.args, name) not in (None, getattr(earlier, name)):
                raise LatentCoTError(f"colar_grpo keeps the {name} that the model was trained with. Leave it out.")
        prompt = {name: getattr(earlier, name) for name in ("prompt_template", "use_chat_template")}
        (encoder := Encoder(tokenizer, replace(FORMAT, has_chain=False, **prompt))).keep_prompt(earlier.to_dict())
        return encoder

    def _set_up_student(self, model: LatentCoTForCausalLM, tokenizer: Any) -> tuple[int, int]:
        """A question must leave room for the longest rollout."""
        limit = super()._set_up_student(model, tokenizer)[0]
        return limit, model.config.num_latents + self.args.max_completion_length

    def inference_settings(self, model: LatentCoTForCausalLM) -> dict[str, Any]:
        cap = model.config.num_latents if self.args.num_latents is None else self.args.num_latents
        if cap < 1:
            raise LatentCoTError("colar_grpo needs num_latents of 1 or more.")
        kept = {name: getattr(model.config, name) for name in ("stop_token_id", "min_latents", "latent_temperature")}
        return kept | {"num_latents": cap}

    def build_module(self, model: LatentCoTForCausalLM) -> TrainingModule:
        return PolicyModule(model, self.args.average_dimensions, self.args.steps_per_generation > 1)

    def _question(self, prompt: list[int]) -> str:
        parts = prompt, self.encoder.prompt_prefix_ids, self.encoder.prompt_suffix_ids
        text, before, after = (self.processing_class.decode(ids, skip_special_tokens=True).strip() for ids in parts)
        return text.removeprefix(before).removesuffix(after).strip()

    def _reward(self, rows: list[Row], rollouts: Rollouts) -> Tensor:
        """(questions, G)."""
        copies, written = self.args.num_generations, [ids[1:] for ids in rollouts.completions]
        rewards = self.rewards(
            prompts=[text for row in rows for text in [self._question(row["question_ids"])] * copies],
            completions=self.processing_class.batch_decode(written, skip_special_tokens=True),
            completion_ids=written,
            answer=[row["answer"] for row in rows for _ in range(copies)],
            num_latents=list(rollouts.counts),
            trainer_state=self.state,
        )
        return (rewards / torch.tensor(rollouts.counts) if self.args.reward_per_latent else rewards).view(-1, copies)

    @torch.no_grad()
    def plan_batch(self, batch: Batch, micro_step: int | None) -> Batch:
        args, module, rows = self.args, self.model.train(), batch["examples"].rows
        is_stale = self.state.global_step % args.steps_per_generation > 0
        if not is_stale and "snapshot" in module.heads:
            module.heads["snapshot"].refresh()
        prompts, seed = [row["question_ids"] for row in rows], int(self.step_generator(micro_step).integers(2**63))
        with module.heads["snapshot"].in_use() if is_stale else nullcontext(), self.accelerator.autocast():
            rollouts = roll_out(module.student, prompts, args.num_generations, args.max_completion_length, seed)
            planned = laid_out(rollouts, module.config)
            if is_stale:
                planned["old_log_probs"] = module(send_to_device(planned, module.device))["log_probs"]
        rewards, count = self._reward(rows, rollouts), len(rollouts.counts)
        lengths = sum(rollouts.counts) / count, sum(map(len, rollouts.completions)) / count
        logs = {"reward": rewards.mean().item(), "latents": lengths[0], "length": sum(lengths)}
        return batch | planned | {"advantages": group_advantages(rewards).flatten().float(), "logs": logs}

    def compute_loss(
        self, model: Any, inputs: Batch, return_outputs: bool = False, num_items_in_batch: Counts = None
    ) -> Any:
        outputs, owners, advantages = model(inputs), inputs["owners"], inputs["advantages"]
        old = inputs.get("old_log_probs", outputs["log_probs"].detach())
        losses, clipped = clipped_losses(outputs["log_probs"], old, advantages[owners], self.args.epsilon)
        by_rollout = losses.new_zeros(len(advantages)).index_add(0, owners, losses * inputs["weights"])
        loss = token_mean(by_rollout, "rollouts", num_items_in_batch)
        return self.report(loss, inputs["logs"] | {"clipped_share": clipped.float().mean()}, outputs, return_outputs)
