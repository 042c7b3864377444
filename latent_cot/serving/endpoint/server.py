"""The endpoint's process. Its flags follow `--` in `latent-cot serve`, and are those of `transformers serve`."""

import argparse
import json

import torch
import uvicorn
from fastapi.middleware.cors import CORSMiddleware
from transformers import BitsAndBytesConfig

from ...files import JSONObject
from ...model import LatentCoTForCausalLM
from ...storage import load_model
from .app import Endpoint, build_app
from .completing import Completer


def _parse_flags() -> argparse.Namespace:
    parser = argparse.ArgumentParser("latent-cot serve MODEL --", allow_abbrev=False)
    switch = argparse.BooleanOptionalAction
    parser.add_argument("model")
    parser.add_argument("--host", required=True)
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--dtype", default="auto")
    parser.add_argument("--device", default="auto", help="Such as cpu or cuda:1. Default: the accelerator, if any.")
    parser.add_argument("--attn-implementation")
    parser.add_argument("--quantization", choices=["bnb-4bit", "bnb-8bit"])
    parser.add_argument("--compile", action=switch, help="Use a static cache, and compile the passes.")
    parser.add_argument("--chat-template-kwargs", type=json.loads, default={}, help="JSON, for the chat template.")
    parser.add_argument("--default-seed", type=int, help="For the requests that have no seed.")
    parser.add_argument("--enable-cors", action=switch, help="Let pages of any origin call the endpoint.")
    parser.add_argument("--log-level", default="warning", type=str.lower)
    parser.add_argument("--enable-log-requests", action=switch)
    # These have nothing to act on: the one model stays loaded, runs the library's code, and writes no thoughts.
    for name in ("--trust-remote-code", "--continuous-batching"):
        parser.add_argument(name, action=switch, help=argparse.SUPPRESS)
    for name in ("--model-timeout", "--reasoning"):
        parser.add_argument(name, help=argparse.SUPPRESS)
    return parser.parse_args()


def _load(flags: argparse.Namespace) -> LatentCoTForCausalLM:
    device = flags.device
    if device == "auto":
        device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
    options: JSONObject = {"device_map": {"": device}}
    if flags.attn_implementation:
        options["attn_implementation"] = flags.attn_implementation
    if flags.quantization == "bnb-4bit":
        options["quantization_config"] = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_quant_type="nf4")
    elif flags.quantization == "bnb-8bit":
        options["quantization_config"] = BitsAndBytesConfig(load_in_8bit=True)
    model = load_model(flags.model, dtype=flags.dtype, **options)
    if flags.compile:
        model.compile()
    return model


def main() -> None:
    """Load the model, and serve it until the process is ended."""
    flags = _parse_flags()
    completer = Completer(_load(flags), flags.chat_template_kwargs)
    app = build_app(Endpoint(completer, flags.model, flags.default_seed))
    if flags.enable_cors:
        app.add_middleware(CORSMiddleware, allow_origins=["*"], allow_methods=["*"], allow_headers=["*"])
    log_level = "info" if flags.enable_log_requests else flags.log_level
    uvicorn.run(app, host=flags.host, port=flags.port, log_level=log_level)


if __name__ == "__main__":
    main()
