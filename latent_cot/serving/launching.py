"""Chooses the server for an export, and its command line."""

import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

import torch

from ..errors import LatentCoTError
from ..portable import LatentCoTConfig
from ..portable.position_limit import max_positions
from ..storage.model_loading import export_config
from ..storage.pretrained import load_tokenizer
from .vllm_support import installed_version, unsupported_reason

# By this variable a server's process learns the largest request that it takes.
MAX_BYTES_VARIABLE = "LATENT_COT_MAX_REQUEST_BYTES"
# English takes about four bytes a token, and other scripts up to twelve when JSON escapes them.
BYTES_PER_POSITION = 16
SPARE_BYTES = 2**16
# For a tokenizer that has no chat template: the messages' texts are the question.
PLAIN_CHAT = "{% for message in messages %}{{ message['content'] }}{% if not loop.last %}\n\n\n{% endif %}{% endfor %}"
QUIET = {"HF_HUB_DISABLE_TELEMETRY": "1", "VLLM_NO_USAGE_STATS": "1"}
# One process on one machine needs no other address. The plugin's model is written for runner V1.
VLLM = {"VLLM_HOST_IP": "127.0.0.1", "VLLM_USE_V2_MODEL_RUNNER": "0", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
VLLM |= {"GLOO_SOCKET_IFNAME": "lo"} if Path("/sys/class/net/lo").exists() else {}
# vLLM would claim nine tenths of the machine's memory, and stop if that is not free.
ON_A_CPU = ["--kv-cache-memory-bytes", str(2**31), "--max-model-len", "auto"]


@dataclass
class Server:
    """A process to start. `reason` says why it is not vLLM, and the caller's environment wins over `defaults`."""

    name: str
    command: list[str]
    reason: str | None = None
    defaults: dict[str, str] = field(default_factory=dict)

    def take_over(self, more: list[str]) -> None:
        """Become the server, so that signals and the exit status are its own."""
        os.execve(sys.executable, [sys.executable, *self.command, *more], QUIET | self.defaults | dict(os.environ))


def default_request_bytes(config: LatentCoTConfig) -> int:
    """More than a prompt that fits the model's positions takes, and little enough to tokenise in a moment."""
    return SPARE_BYTES + BYTES_PER_POSITION * (max_positions(config.text_config) or 2**17)


def server_for(
    model: str,
    host: str,
    port: int,
    engine: str = "auto",
    dtype: str | None = None,
    max_request_bytes: int | None = None,
) -> Server:
    """vLLM where it is installed and fits the export `model`, and otherwise the endpoint on transformers."""
    config = export_config(model)
    reason = "you asked for it" if engine == "transformers" else unsupported_reason(config, installed_version())
    if engine == "vllm" and reason:
        raise LatentCoTError(f"vLLM cannot serve {model}: {reason}. Leave --engine out.")
    has_chat_template = bool(load_tokenizer(model).chat_template)
    # vLLM would take float32 weights down to 16 bits.
    dtype = dtype or str(config.dtype or "auto").removeprefix("torch.")
    flags = ["--host", host, "--port", str(port), "--dtype", dtype]
    limit = {MAX_BYTES_VARIABLE: str(max_request_bytes or default_request_bytes(config))}
    if reason:
        return Server("transformers", ["-m", f"{__package__}.endpoint.server", model, *flags], reason, limit)

    flags += ["--middleware", f"{__package__}.endpoint.guard.RequestGuard"]
    if not has_chat_template:
        flags += ["--chat-template", PLAIN_CHAT]
    if not torch.accelerator.is_available():
        flags += ON_A_CPU
    return Server("vLLM", ["-m", "vllm.entrypoints.openai.api_server", "--model", model, *flags], None, VLLM | limit)
