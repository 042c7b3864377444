"""The model with all that the library adds to the portable code: building, adapting, merging and quicker passes."""

import copy
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch
from peft import PeftConfig, PeftModel
from torch import Tensor, nn
from transformers import DynamicCache, GenerationConfig, PreTrainedConfig, PreTrainedModel

from ..errors import LatentCoTError
from ..folders import Run
from ..folders.export_files import MANIFEST
from ..portable import LatentCoTConfig, PortableModel
from ..portable.context import Context
from ..portable.modeling_latent_cot import CARD
from ..portable.traits import Traits
from ..portable.views import eval_view
from .adapters import add_adapters
from .backbones import check_backbone, fuse_activations, load_causal_lm, load_config, text_config_of, text_model_of
from .card import model_card
from .exporting import export
from .fast_inference import FastContext, speed_up_matmuls
from .generation_config import savable_config
from .measuring import measure_traits
from .origin import Origin
from .weights import gathered, is_partitioned, isolated_init


def without_peft_wrapper(model: PreTrainedModel | PeftModel) -> PreTrainedModel:
    """The model inside a `PeftModel`, which keeps its adapters."""
    if not isinstance(model, PeftModel):
        return model
    if model.active_peft_config.is_prompt_learning:
        raise LatentCoTError("Prompt learning cannot be merged into an export. Use a LoraConfig.")
    inner = model.get_base_model()
    if isinstance(inner, PortableModel):
        raise LatentCoTError(
            "get_peft_model() around a latent-cot model freezes or adapts its projector too. Give the trainer a "
            "peft_config instead, or call model.add_adapter()."
        )
    return inner


class LatentCoTForCausalLM(PortableModel):
    """A backbone, a projector that feeds its states back as inputs, and two markers.

    `generate_latent` answers after latent steps. `forward` is the backbone's own, and so is `generate` unless it is
    told to `use_latents`. Start from [`from_backbone`], or load an export with `from_pretrained`.
    """

    config: LatentCoTConfig

    def __init__(self, config: LatentCoTConfig, backbone: PreTrainedModel | None = None) -> None:
        super().__init__(config, backbone)
        check_backbone(self.backbone)
        fuse_activations(self.backbone)
        self.origin = Origin()

    @classmethod
    def from_backbone(
        cls,
        backbone: str | os.PathLike[str] | PreTrainedModel,
        num_latents: int = 6,
        *,
        num_iterations: int | None = None,
        projector_hidden_size: int | None = None,
        seed: int = 0,
        **kwargs: Any,
    ) -> "LatentCoTForCausalLM":
        """Give a causal LM a new projector, and markers that start at its mean input embedding.

        Args:
            backbone: A Hub id, a folder, or a model, which is used and not copied. Of a latent-cot export, only the
                backbone is taken, and of a multimodal model, only the text model.
            num_latents: The number of latent steps N.
            num_iterations: If set, all N latents are updated together, so many times.
            projector_hidden_size: The projector's inner width. By default, the backbone's width.
            seed: Fixes the projector's first weights, whatever the global random state.
            kwargs: Passed to `from_pretrained`, such as `dtype`, `quantization_config`, `device_map` and `token`.
        """
        source = os.fspath(backbone) if isinstance(backbone, str | os.PathLike) else ""
        if source:
            load = cls.from_pretrained if cls.is_export(source, **kwargs) else load_causal_lm
            backbone = load(source, **kwargs)
        elif kwargs:
            raise ValueError(f"{', '.join(kwargs)} can be passed only with a name or a path, not with a loaded model.")
        loaded = without_peft_wrapper(backbone)
        is_latent_model = hasattr(loaded, "generate_latent")
        inner = loaded.backbone if is_latent_model else text_model_of(loaded)
        check_backbone(inner)
        if not is_latent_model:
            measure_traits(inner)
        config = LatentCoTConfig(
            text_config=inner.config,
            num_latents=num_latents,
            num_iterations=num_iterations,
            use_placeholder=num_iterations is not None,
            projector_hidden_size=projector_hidden_size,
            name_or_path=source,
            # Left out, this would reset the live backbone's attention, and with it the causal mask.
            attn_implementation=inner.config._attn_implementation,
        )
        model = cls(config, inner)
        model.generation_config = savable_config(loaded.generation_config)
        inner.generation_config = GenerationConfig()
        if getattr(loaded, "hf_device_map", None):
            model.hf_device_map = dict(loaded.hf_device_map)
        if is_latent_model:
            model.stored_tokenizer = loaded.tokenizer or loaded.stored_tokenizer
            model.documents = dict(loaded.documents)
            model.origin = getattr(loaded, "origin", model.origin)
        else:
            name = source or loaded.name_or_path
            model.origin = Origin.of(inner, name, kwargs if source else None)
            can_be_read = model.origin.on_hub or Path(name).exists()
            PortableModel._finish_loading(model, name if can_be_read else None, loaded.config, kwargs)
        model.reset_latent_modules(seed)
        return model.train(inner.training)

    def _finish_loading(
        self, source: str | os.PathLike[str] | None, config: PreTrainedConfig, options: dict[str, Any]
    ) -> None:
        super()._finish_loading(source, config, options)
        self.origin = Origin.of(
            self.backbone, os.fspath(source or ""), None if hasattr(self, "hf_quantizer") else options
        )

    @staticmethod
    def is_export(source: str, **options: Any) -> bool:
        """Whether a Hub id or a folder holds a latent-cot model, and not a backbone. Reads only its config."""
        config = load_config(source, **options)
        if config.model_type == LatentCoTConfig.model_type:
            return True
        # Before the weights are downloaded.
        text_config_of(config)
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
        self.placeholder = None
        self.start_markers_at(None)
        self.fit_placeholder()

    @torch.no_grad()
    def fit_placeholder(self) -> None:
        """Add or remove the placeholder, as the config says. A new one starts at the mean input embedding."""
        if not self.config.use_placeholder:
            self.placeholder = None
        elif self.placeholder is None:
            table = self.get_input_embeddings().weight
            self.placeholder = nn.Embedding(1, self.config.hidden_size).to(table.device, table.dtype)
            with gathered([table, self.placeholder.weight], modify=True):
                self.placeholder.weight.copy_(table.mean(dim=0))

    @torch.no_grad()
    def start_markers_at(self, token: int | None) -> None:
        """Make both markers, and any placeholder, a copy of a token's input embedding, or of the mean of all."""
        table = self.get_input_embeddings().weight
        for vectors in filter(None, [self.markers, self.placeholder]):
            with gathered([table, vectors.weight], modify=True):
                vectors.weight.copy_(table.mean(dim=0) if token is None else table[token])

    def resize_token_embeddings(self, *args: Any, **kwargs: Any) -> nn.Embedding:
        """The backbone's own. The markers are outside the vocabulary, and stay as they are."""
        return self.backbone.resize_token_embeddings(*args, **kwargs)

    def add_adapter(self, adapter_config: PeftConfig, adapter_name: str | None = None) -> None:
        """Adapt the backbone, as a trainer's `peft_config` does. The projector and the markers go on training."""
        add_adapters(self.backbone, adapter_config, adapter_name or "default")

    def portable_config(self) -> LatentCoTConfig:
        """A copy of the config for plain weights, which names no local path."""
        config = copy.deepcopy(self.config)
        for part in (config, config.text_config):
            part.name_or_path = ""
            part.__dict__.pop("quantization_config", None)
        return config

    def to_portable(self, state: dict[str, Tensor]) -> PortableModel:
        """A model that is only for saving: this one's settings and documents around a `merged_state_dict`."""
        config = self.portable_config()
        names = {module: name for name, module in self.named_modules()}
        config.text_config.dtype = state[f"{names[self.get_input_embeddings()]}.weight"].dtype
        with isolated_init(), torch.device("meta"):
            plain = PortableModel(config)
        plain.load_state_dict(state, assign=True)
        plain.generation_config = savable_config(self.generation_config)
        plain.documents = dict(self.documents)
        plain.tokenizer = self.tokenizer
        plain.stored_tokenizer = self.stored_tokenizer
        plain._card_for = self._card_for  # type: ignore[method-assign]
        # transformers would save only on the first rank of all, where each node may have a disk of its own.
        plain.should_save_on_this_rank = lambda is_main_process: is_main_process
        return plain

    def card_writer(self) -> Callable[..., str]:
        """`card`, for the model as it is now, however it changes later."""
        config = copy.deepcopy(self.config)
        use_latents = bool(getattr(self.generation_config, "use_latents", None))
        loaded = self.documents.get(CARD, b"").decode(errors="replace") if config.training_record else ""
        return lambda repo, *earlier, **metadata: model_card(config, repo, [*earlier, loaded], metadata, use_latents)

    def card(self, repo: str, *earlier: str, **metadata: str | list[str]) -> str:
        """The text of `README.md`, with what a user has written in an `earlier` card or in the one that was loaded."""
        return self.card_writer()(repo, *earlier, **metadata)

    def _card_for(self, repo_id: str, published: str) -> str:
        return self.card(repo_id, published)

    def save_pretrained(
        self, save_directory: str | os.PathLike[str], is_main_process: bool = True, **kwargs: Any
    ) -> None:
        """Write the export that a trainer's `save_model` writes. Under ZeRO-3 every rank calls this."""
        folder = Path(save_directory)
        if kwargs.get("push_to_hub"):
            # transformers would name the repository after the folder in which the export is staged.
            kwargs.setdefault("repo_id", folder.name)
        # Callers often save on one rank alone, which cannot gather DeepSpeed's float32 copies.
        is_first = not torch.distributed.is_initialized() or torch.distributed.get_rank() == 0
        export(self, Run(folder, writes=is_main_process and is_first), masters=False, **kwargs)

    def _upload_modified_files(self, working_dir: str, repo_id: str, *args: Any, **kwargs: Any) -> str:
        """`push_to_hub` uploads all that it has saved, and the list of files is of no use on the Hub."""
        Path(working_dir, MANIFEST).unlink(missing_ok=True)
        return super()._upload_modified_files(working_dir, repo_id, *args, **kwargs)

    def _dynamic_context(self, ids: Tensor, mask: Tensor, cache: DynamicCache) -> tuple[Self, Context]:
        if is_partitioned(self.get_input_embeddings()):
            return super()._dynamic_context(ids, mask, cache)
        view = eval_view(self)
        if ids.is_cpu:
            speed_up_matmuls(view)
        kind = FastContext if Traits.of(self.backbone.config).cache == "keys" else Context
        return view, kind(view.backbone, ids, mask, cache)
