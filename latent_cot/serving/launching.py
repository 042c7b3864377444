"""Chooses the server for an export, and its command line."""

import json
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

import torch

from ..errors import LatentCoTError
from ..storage.model_loading import export_config
from ..storage.pretrained import load_tokenizer
from .vllm_support import installed_version, unsupported_reason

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


def server_for(model: str, host: str, port: int, engine: str = "auto", dtype: str | None = None) -> Server:
    """vLLM where it is installed and fits the export `model`, and otherwise `transformers serve`."""
    config = export_config(model)
    reason = "you asked for it" if engine == "transformers" else unsupported_reason(config, installed_version())
    if engine == "vllm" and reason:
        raise LatentCoTError(f"vLLM cannot serve {model}: {reason}. Leave --engine out.")
    chats = bool(load_tokenizer(model).chat_template)
    # vLLM would take float32 weights down to 16 bits.
    common = [
        "--host",
        host,
        "--port",
        str(port),
        "--dtype",
        dtype or str(config.dtype or "auto").removeprefix("torch."),
    ]
    if reason:
        chat = [] if chats else ["--chat-template-kwargs", json.dumps({"chat_template": PLAIN_CHAT})]
        return Server("transformers serve", ["-m", f"{__package__}.transformers_server", model, *common, *chat], reason)
    chat = [] if chats else ["--chat-template", PLAIN_CHAT]
    common += [] if torch.accelerator.is_available() else ON_A_CPU
    return Server("vLLM", ["-m", "vllm.entrypoints.openai.api_server", "--model", model, *common, *chat], None, VLLM)
