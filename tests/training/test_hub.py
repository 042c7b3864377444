"""The real client against a loopback stand-in. It reads its address on import, so each use is a new process."""

import json
import re
import socket
import sys

import pytest
from huggingface_hub import ModelCard
from safetensors.torch import load

from latent_cot import load_model
from tests.helpers import run, run_without_library
from tests.training import hub

pytestmark = pytest.mark.xdist_group("hub")
PUSHES = """
import json, sys, time
from pathlib import Path
from latent_cot import LatentCoTError, LatentCoTForCausalLM
from latent_cot.cli import main
from tests.helpers import SUMS, lora, make_trainer

# The client waits between its retries.
time.sleep = lambda seconds: None
folder, trained, data, token = Path(sys.argv[1]), *sys.argv[2:]
LatentCoTForCausalLM.from_pretrained(trained).push_to_hub("me/by-model")
flags = f"--model_name_or_path me/by-model --dataset_name {data} --output_dir {folder / 'flag'} --use_peft"
flags += " --max_steps 4 --save_steps 2 --learning_rate 1e-4 --validation_size 2 --disable_tqdm true"
main(["train", *flags.split(), "--push_to_hub", "--hub_model_id", "me/by-flag", "--hub_token", token])
errors = {}
for name, options in {"by-trainer": {}, "refused": {"token": "hf_wrong"}, "broken": {}}.items():
    trainer = make_trainer(folder / name, peft_config=lora(), hub_model_id=f"me/{name}", save_strategy="steps")
    trainer.train()
    try:
        trainer.push_to_hub(**options)
    except LatentCoTError as error:
        errors[name] = str(error)
settings = {"push_to_hub": True, "hub_model_id": "me/broken", "save_strategy": "steps", "save_steps": 2}
errors["steps"] = make_trainer(folder / "goes-on", **settings).train().global_step
try:
    make_trainer(folder / "early", **settings | {"hub_model_id": "me/new"}, hub_token="hf_wrong")
except LatentCoTError as error:
    errors["early"] = str(error)
print(json.dumps(errors))
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory, trained, sums_file):
    with hub.serve() as server:
        server.folder = tmp_path_factory.mktemp("pushes")
        result = run(sys.executable, "-c", PUSHES, server.folder, trained, sums_file, hub.TOKEN, env=server.env)
        server.errors, server.warnings = json.loads(result.stdout.splitlines()[-1]), result.stderr
        yield server


def card(server, repo):
    return server.commits[repo][-1]["README.md"].decode()


def test_each_cards_snippet_loads_its_repository_by_id(server, tmp_path):
    snippets = [
        re.search(r"```python\n(.*?)```", card(server, f"me/by-{way}"), re.S)[1] for way in ("model", "flag", "trainer")
    ]
    assert all('"me/by-' in snippet for snippet in snippets)
    result = run_without_library("".join(snippets), cwd=tmp_path, env=server.env | {"HF_HOME": str(tmp_path)})
    assert result.stdout.count("['The answer is:") + result.stdout.count('["The answer is:') == 3


def test_the_card_records_the_run(server):
    text = card(server, "me/by-flag")
    data = ModelCard(text).data
    (result,) = data.eval_results
    assert (data.base_model, result.dataset_split, result.metric_value) == ("me/by-model", "held_out_from_train", 1)
    assert all(part in text for part in ("sums.jsonl", "`pmps`", "| lora_r | `128` |", "@misc"))
    assert str(server.folder) not in text


def test_every_commit_is_a_whole_student_and_nothing_else(server):
    commits = server.commits["me/by-flag"][1:]
    assert len({commit["model.safetensors"] for commit in commits}) == 2
    for commit in [*commits, server.commits["me/by-trainer"][-1]]:
        assert {"config.json", "tokenizer.json", "modeling_latent_cot.py", "generation.py"} <= commit.keys()
        assert not any("/" in name or name.endswith((".bin", ".pt", ".npy", "run.json")) for name in commit)
        assert {name.split(".")[0] for name in load(commit["model.safetensors"])} == {
            "backbone",
            "projector",
            "markers",
        }
        assert not any(hub.TOKEN.encode() in content for content in commit.values())
    assert not any(hub.TOKEN.encode() in path.read_bytes() for path in server.folder.rglob("*") if path.is_file())


def test_failures_name_the_cure_and_the_local_export_survives(server):
    assert "hf auth login" in server.errors["refused"] and "hf auth login" in server.errors["early"]
    assert "500" in server.errors["broken"] and "The export is safe" in server.errors["broken"]
    assert server.errors["steps"] == 3 and "A push during training failed" in server.warnings
    for name in ("refused", "broken"):
        assert (server.folder / name / "model.safetensors").exists() and load_model(server.folder / name)


def test_an_unreachable_hub_is_one_line_without_retries(sums_file, tmp_path):
    code = """
import contextlib, sys
from latent_cot.cli import main
for words in (["data", "gsm8k"], ["train", "--model_name_or_path", "me/model", *sys.argv[1:]]):
    with contextlib.suppress(SystemExit):
        main(words)
"""
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        env = {
            "HF_ENDPOINT": f"http://127.0.0.1:{deaf.getsockname()[1]}",
            "HF_HUB_OFFLINE": "0",
            "NO_PROXY": "127.0.0.1",
        }
        result = run(sys.executable, "-c", code, "--dataset_name", sums_file, "--output_dir", tmp_path, env=env)
    assert [line.startswith("error: ") and "no connection" in line for line in result.stderr.splitlines()] == [True] * 2
