"""A causal LM that can also reason in its hidden states."""

import copy
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoTokenizer,
    GenerationConfig,
    GenerationMixin,
    PreTrainedModel,
)

from .backbones import check_backbone, check_config, fuse_activations
from .card import model_card
from .configuration_latent_cot import LatentCoTConfig
from .feedback import build_feedback
from .generation import EditLatent, LatentGenerateOutput, decoding_config, generate_latent
from .products import threaded_products
from .weights import gathered, merged_state_dict

AUTO_MAP = {
    "AutoConfig": "configuration_latent_cot.LatentCoTConfig",
    "AutoModel": "modeling_latent_cot.LatentCoTForCausalLM",
    "AutoModelForCausalLM": "modeling_latent_cot.LatentCoTForCausalLM",
}


class LatentCoTForCausalLM(PreTrainedModel, GenerationMixin):
    """A backbone, a projector that feeds its states back as inputs, and two markers.

    `generate_latent` answers after latent steps. `forward` and `generate` are the backbone's own, so the same weights
    can write their chain out. Start from [`from_backbone`], or load an export with `from_pretrained`.
    """

    config: LatentCoTConfig
    base_model_prefix = "backbone"
    supports_gradient_checkpointing = True
    _supports_sdpa = True
    _supports_flash_attn = True
    _supports_attention_backend = True

    def __init__(self, config: LatentCoTConfig, backbone: PreTrainedModel | None = None) -> None:
        if config.text_config is None:
            raise ValueError(
                "config.json has no text_config, so it does not describe a latent-cot model. Restore the file, or wrap "
                "an ordinary model with LatentCoTForCausalLM.from_backbone()."
            )
        super().__init__(config)
        self.backbone = AutoModelForCausalLM.from_config(config.text_config) if backbone is None else backbone
        check_backbone(self.backbone)
        fuse_activations(self.backbone)
        self._build_latent_modules()
        # Set by trainers, and saved with the weights.
        self.tokenizer: Any = None
        self.post_init()

    def _build_latent_modules(self) -> None:
        self.projector = build_feedback(self.config)
        # Outside the vocabulary, so that nothing is resized and no id can collide.
        self.markers = nn.Embedding(2, self.config.hidden_size) if self.config.use_markers else None

    def init_weights(self) -> None:
        """Do nothing: the backbone comes initialised, and the new modules keep torch's defaults."""

    @classmethod
    def from_backbone(
        cls,
        backbone: str | os.PathLike[str] | PreTrainedModel,
        num_latents: int = 6,
        *,
        projector_hidden_size: int | None = None,
        seed: int = 0,
        **kwargs: Any,
    ) -> "LatentCoTForCausalLM":
        """Give a causal LM a new projector, and markers that start at its mean input embedding.

        Args:
            backbone: A Hub id, a folder, or a model, which is used and not copied. Of a latent-cot export, only the
                backbone is taken.
            num_latents: The number of latent steps N.
            projector_hidden_size: The projector's inner width. By default, the backbone's width.
            seed: Fixes the projector's first weights, whatever the global random state.
            kwargs: Passed to `from_pretrained`, such as `dtype`.
        """
        # Recorded only when the weights are known to be there: LoRA checkpoints refer to it.
        source = os.fspath(backbone) if isinstance(backbone, str | os.PathLike) else ""
        if source:
            loader = cls if cls.is_export(source, **kwargs) else AutoModelForCausalLM
            backbone = loader.from_pretrained(source, **kwargs)
        elif kwargs:
            raise ValueError(f"{', '.join(kwargs)} can be passed only with a name or a path, not with a loaded model.")
        loaded: Any = backbone
        inner = loaded.backbone if hasattr(loaded, "generate_latent") else loaded
        check_backbone(inner)
        config = LatentCoTConfig(
            text_config=inner.config,
            num_latents=num_latents,
            projector_hidden_size=projector_hidden_size,
            name_or_path=source,
            # Left out, this would reset the live backbone's attention, and with it the causal mask.
            attn_implementation=inner.config._attn_implementation,
        )
        model = cls(config, inner)
        model.generation_config = copy.deepcopy(loaded.generation_config)
        inner.generation_config = GenerationConfig()
        model.reset_latent_modules(seed)
        return model.train(inner.training)

    @staticmethod
    def is_export(source: str, **options: Any) -> bool:
        """Whether a Hub id or a folder holds a latent-cot model, and not a backbone. Reads only its config."""
        names = ("cache_dir", "gguf_file", "local_files_only", "revision", "subfolder", "token", "trust_remote_code")
        config = AutoConfig.from_pretrained(source, **{name: options[name] for name in names if name in options})
        if config.model_type == LatentCoTConfig.model_type:
            return True
        # Before the weights are downloaded.
        check_config(config.get_text_config())
        return False

    @torch.no_grad()
    def reset_latent_modules(self, seed: int = 0) -> None:
        """Build the projector and the markers anew, as the config describes them."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self._build_latent_modules()
        table = self.get_input_embeddings().weight
        for module in filter(None, [self.projector, self.markers]):
            module.to(table.device, table.dtype)
        self.start_markers_at(None)

    @torch.no_grad()
    def start_markers_at(self, token: int | None) -> None:
        """Make both markers a copy of a token's input embedding, or of the mean of all."""
        table = self.get_input_embeddings().weight
        if self.markers is not None:
            with gathered([table, self.markers.weight], modify=True):
                self.markers.weight.copy_(table.mean(dim=0) if token is None else table[token])

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Load an export. A missing tensor is an error, where transformers would leave it random."""
        source, wants_info = pretrained_model_name_or_path, kwargs.pop("output_loading_info", False)
        model, info = super().from_pretrained(source, *args, output_loading_info=True, **kwargs)
        if missing := sorted(info["missing_keys"]):
            more = f" and {len(missing) - 8} more" if len(missing) > 8 else ""
            raise ValueError(f"{source} lacks {', '.join(missing[:8])}{more}. Export or download the model again.")
        return (model, info) if wants_info else model

    def save_pretrained(self, save_directory: Any, is_main_process: bool = True, **kwargs: Any) -> None:
        """Write merged weights, the model's code and a trainer's tokenizer. Under ZeRO-3 every rank calls this."""
        if Path(save_directory).is_file():
            raise ValueError(f"{save_directory} is a file. Give a folder to save the model in.")
        if kwargs.get("state_dict") is None:
            kwargs["state_dict"] = merged_state_dict(self, keep=is_main_process)
        if is_main_process:
            self.config.auto_map = dict(AUTO_MAP)
            if self.tokenizer is not None:
                self.tokenizer.save_pretrained(save_directory)
            super().save_pretrained(save_directory, **kwargs)

    def _upload_modified_files(self, working_dir: Any, repo_id: str, *args: Any, **kwargs: Any) -> Any:
        """Add our card and the tokenizer. This private hook is the only step between saving and uploading."""
        if self.tokenizer is None and self.name_or_path:
            AutoTokenizer.from_pretrained(self.name_or_path, config=self.config).save_pretrained(working_dir)
        Path(working_dir, "README.md").write_text(model_card(self.config, repo_id), encoding="utf-8")
        return super()._upload_modified_files(working_dir, repo_id, *args, **kwargs)

    def get_input_embeddings(self) -> nn.Embedding:
        return self.backbone.get_input_embeddings()

    def get_output_embeddings(self) -> nn.Linear:
        return self.backbone.get_output_embeddings()

    def marker_embeddings(self) -> Tensor:
        """`<bot>` and `<eot>`, (2, D)."""
        assert self.markers is not None
        return self.markers(torch.arange(2, device=self.device))

    def next_latent(self, state: Tensor) -> Tensor:
        """The input (batch, D) that follows a last hidden state (batch, D)."""
        return self.projector(state, self.backbone)

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Any = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        logits_to_keep: int | Tensor = 0,
        **kwargs: Any,
    ) -> Any:
        """The backbone's forward pass, with no latent step."""
        return self.backbone(
            input_ids=input_ids,
            attention_mask=attention_mask,
            position_ids=position_ids,
            cache=cache,
            inputs_embeds=inputs_embeds,
            labels=labels,
            logits_to_keep=logits_to_keep,
            **kwargs,
        )

    def build_prompts(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> dict[str, Tensor]:
        """Questions (batch, length), padded on either side, as the left-padded prompts that the model was trained on.

        `generate_latent` does this itself. Use it to make the inputs of `generate`.
        """
        if not isinstance(input_ids, Tensor) or input_ids.ndim != 2 or not len(input_ids):
            raise ValueError('input_ids must be a (batch, length) tensor. Tokenise with return_tensors="pt".')
        keep = torch.ones_like(input_ids) if attention_mask is None else attention_mask
        rows = [row[kept].tolist() for row, kept in zip(input_ids.cpu(), keep.cpu().bool(), strict=True)]
        if not all(rows):
            raise ValueError(f"Question {rows.index([])} of the batch is empty.")
        rows = [self.config.wrap_prompt(row) for row in rows]
        width = max(map(len, rows))
        # Masked, so any id will do. A row's own first id adds nothing for a repetition penalty to see.
        ids = [row[:1] * (width - len(row)) + row for row in rows]
        mask = [[0] * (width - len(row)) + [1] * len(row) for row in rows]
        return {
            "input_ids": torch.tensor(ids, device=self.device),
            "attention_mask": torch.tensor(mask, device=self.device),
        }

    @torch.no_grad()
    def generate_latent(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        *,
        num_latents: int | None = None,
        edit_latent: EditLatent | None = None,
        generation_config: GenerationConfig | None = None,
        **kwargs: Any,
    ) -> Tensor | LatentGenerateOutput:
        """Reason in hidden states, then write the answer. Greedy by default, and always without dropout.

        Args:
            input_ids: (batch, length) tokenised questions, padded on either side.
            attention_mask: (batch, length), zero at padding.
            num_latents: Overrides the trained number of latent steps.
            edit_latent: Called with a step, from 0, and its input (batch, D). What it returns is fed instead.
            generation_config: As in `generate`.
            kwargs: As in `generate`: `max_new_tokens` (64 by default, the forced prefix included), `do_sample`,
                `num_return_sequences`, `streamer`, `return_dict_in_generate`, and so on.

        Returns:
            New tokens (batch, length), or a [`LatentGenerateOutput`] with `return_dict_in_generate=True`.
        """
        steps = self.config.num_latents if num_latents is None else num_latents
        if steps < 0:
            raise ValueError(f"num_latents must be 0 or more, not {steps}.")
        kwargs.pop("token_type_ids", None)
        config = decoding_config(self, generation_config, kwargs)
        ids, mask = self.build_prompts(input_ids, attention_mask).values()
        modules = list(self.modules())
        in_training = [module for module in modules if module.training]
        try:
            for module in in_training:
                module.training = False
            with threaded_products(modules if ids.is_cpu else ()):
                return generate_latent(self, ids, mask, steps, edit_latent, config, **kwargs)
        finally:
            for module in in_training:
                module.training = True
