"""Where a backbone came from, and which of its tensors are still what that place would give."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import xxhash
from huggingface_hub import try_to_load_from_cache
from torch import Tensor, nn
from transformers import PreTrainedModel

from .weights import read_tensor, stored_tensors

# With any other argument of `from_pretrained`, a name alone may not give the same weights again.
NEUTRAL_OPTIONS = {
    *("dtype", "torch_dtype", "attn_implementation", "device_map", "low_cpu_mem_usage", "use_safetensors"),
    *("token", "cache_dir", "local_files_only", "force_download", "proxies", "trust_remote_code"),
    # What the auto classes add.
    *("config", "adapter_kwargs", "_from_auto", "_commit_hash", "name_or_path", "output_loading_info"),
}


def _checksum(tensor: Tensor) -> int:
    return xxhash.xxh3_64_intdigest(tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy().data)


def _came_from_hub(name: str, options: dict[str, Any]) -> bool:
    if not name or Path(name).exists():
        return False
    file = str(Path(options.get("subfolder") or "", options.get("gguf_file") or "config.json"))
    try:
        return isinstance(try_to_load_from_cache(name, file, options.get("cache_dir"), options.get("revision")), str)
    except ValueError:
        return False


@dataclass(frozen=True)
class Origin:
    """A Hub id or an absolute path, with a checksum for each tensor that loading it in `dtype` gave."""

    name: str = ""
    on_hub: bool = False
    dtype: str = "auto"
    checksums: dict[str, tuple[torch.dtype, int]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, backbone: PreTrainedModel, name: str, options: dict[str, Any] | None) -> "Origin":
        """For a backbone that has just been loaded with `options`. `None` says that it may have changed since."""
        on_hub = _came_from_hub(name, options or {})
        unusual = options is None or {key for key, value in options.items() if value} - NEUTRAL_OPTIONS
        checksums = {}
        if name and not unusual and not getattr(backbone.config, "quantization_config", None):
            for key in stored_tensors(backbone):
                value = read_tensor(backbone, key)
                if not value.is_meta:
                    checksums[key] = value.dtype, _checksum(value)
        place = str(Path(name).resolve()) if name and Path(name).exists() else name
        return cls(place, on_hub, str(backbone.dtype).removeprefix("torch."), checksums)

    def gives(self, backbone: nn.Module, name: str) -> bool:
        """Whether loading again would give this tensor, exactly. Under ZeRO-3 every rank calls this."""
        known = self.checksums.get(name.replace(".base_layer", ""))
        if known is None:
            return False
        dtype, checksum = known
        value = read_tensor(backbone, name)
        narrowed = value.to(dtype)
        return torch.equal(narrowed, value) and _checksum(narrowed) == checksum
