"""`latent-cot serve` on transformers, through the real client."""

import json
import shutil
import socket

import pytest

from latent_cot import LatentCoTConfig, load_model
from latent_cot.serving.vllm_support import unsupported_reason
from tests.helpers import ROOT, answer
from tests.serving.exports import KINDS, make_export, replies, serving, whole


@pytest.mark.parametrize("kind", ["chat", "released"])
def test_replies_are_those_of_generate_latent(tmp_path, kind):
    if kind == "released":
        folder = shutil.copytree(ROOT / "tests/released/v1/export", tmp_path / "model")
        stored = json.loads((file := folder / "generation_config.json").read_text())
        file.write_text(json.dumps(stored | {"do_sample": True, "temperature": 50.0, "_from_model_config": False}))
    else:
        folder = make_export(tmp_path, **KINDS[kind])
    model = load_model(folder)
    with serving(folder, "--engine", "transformers") as (client, line):
        assert "http://127.0.0.1:" in line and "with transformers" in line
        for question in ["What is 4+4+9?", "What is 1+2+3?"]:
            wanted = whole(answer(model, model.tokenizer, [question], max_new_tokens=8))
            assert replies(client, folder, question, max_tokens=8) == wanted * 4


def test_transformers_serve_itself_uses_the_latents(tmp_path):
    folder = make_export(tmp_path / "model", **KINDS["chat"])
    model, code = load_model(folder), "from transformers.cli.transformers import app; app()"
    program = ("-c", code, "serve", "--host", "127.0.0.1", "--trust-remote-code")
    (tmp_path / "hub").mkdir()
    with serving(folder, program=program, env={"HF_HOME": str(tmp_path)}) as (client, _):
        wanted = whole(answer(model, model.tokenizer, ["What is 4+4+9?"], max_new_tokens=8))
        assert replies(client, folder, "What is 4+4+9?", max_tokens=8) == wanted * 4


def test_what_cannot_be_served_is_refused_at_once(trained, backbone_dir, tmp_path, cli_error):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "Choose another --port" in cli_error("serve", trained, "--port", port)
    assert "is a checkpoint" in cli_error("serve", trained / "checkpoint-150", "--port", port)
    assert "holds no latent-cot model" in cli_error("serve", backbone_dir, "--port", port)
    words = ("--port", port, "--engine", "transformers", "--", "--continuous-batching")
    assert "would skip the latents" in cli_error("serve", trained, *words)
    assert "vLLM cannot serve" in cli_error(
        "serve", make_export(tmp_path, method="colar"), "--port", port, "--engine", "vllm"
    )


@pytest.mark.parametrize(
    ("settings", "version", "reason"),
    [
        ({}, None, "not installed"),
        ({}, "0.35.0", "not 0.35.0"),
        ({"stop_token_id": 1}, "0.32.0", "number of latents"),
        ({"feedback": "gaussian"}, "0.32.0", "gaussian feedback"),
        ({"text_config": {"model_type": "gemma2"}}, "0.32.0", "not gemma2"),
        ({"text_config": {"model_type": "qwen2", "use_sliding_window": True}}, "0.32.0", "sliding windows"),
        ({"text_config": {"model_type": "qwen2", "head_dim": 64}}, "0.32.0", "head_dim"),
    ],
)
def test_vllm_gets_only_what_was_tested_there(settings, version, reason):
    plain = {"text_config": {"model_type": "llama"}}
    assert unsupported_reason(LatentCoTConfig(**plain), "0.32.0+cpu") is None
    assert reason in unsupported_reason(LatentCoTConfig(**plain | settings), version)
