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
from tests.storage import mock_hub as hub

pytestmark = pytest.mark.xdist_group("hub")
PUSHES = """
import json, os, sys, time
from pathlib import Path
from urllib.request import urlopen
from huggingface_hub import upload_file
from transformers import TrainerCallback
from latent_cot import LatentCoTError, LatentCoTForCausalLM
from latent_cot.cli import main
from tests.helpers import SUMS, lora, make_trainer

# The client waits between its retries.
time.sleep = lambda seconds: None
folder, trained, data, token = Path(sys.argv[1]), *sys.argv[2:]
LatentCoTForCausalLM.from_pretrained(trained).push_to_hub("me/by-model")
flags = f"--model_name_or_path me/by-model --dataset_name {data} --output_dir {folder / 'flag'} --use_peft"
flags += " --max_steps 4 --save_steps 2 --learning_rate 1e-4 --validation_size 2 --disable_tqdm true --hub_always_push"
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

class Open(TrainerCallback):
    def on_train_end(self, *args, **kwargs):
        urlopen(os.environ["HF_ENDPOINT"] + "/open")
for name, more in {"slow": {}, "always": {"hub_always_push": True}, "end": {"hub_strategy": "end"}}.items():
    options = settings | {"hub_model_id": f"me/{name}", "save_steps": 1, "hub_revision": "other"} | more
    make_trainer(folder / name, extra={"callbacks": [Open()]}, **options).train()

trainer = make_trainer(folder / "secret", hub_model_id="me/secret", hub_private_repo=True)
trainer.push_to_hub(tags=["maths"], license="mit")
(folder / "edited.md").write_text((folder / "secret/README.md").read_text() + "Written on the Hub.")
upload_file(path_or_fileobj=folder / "edited.md", path_in_repo="README.md", repo_id="me/secret")
trainer.train(), trainer.push_to_hub(blocking=False).result()

trainer = make_trainer(folder / "flaky", hub_model_id="me/flaky")
trainer.push_to_hub()
upload_file(path_or_fileobj=folder / "edited.md", path_in_repo="README.md", repo_id="me/flaky")
try:
    trainer.push_to_hub()
except LatentCoTError as error:
    errors["flaky"] = str(error)
del os.environ["HF_TOKEN"]
model = LatentCoTForCausalLM.from_backbone("me/secret", token=token)
make_trainer(folder / "from-secret", model, extra={"processing_class": None}).save_model()
LatentCoTForCausalLM.from_pretrained("me/secret", token=token).push_to_hub("me/copy", token=token, tags=["copied"])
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


def test_a_slow_upload_is_skipped_and_never_waited_for(server):
    assert [len(server.commits[f"me/{name}"]) - 1 for name in ("slow", "always", "end")] == [1, 3, 0]
    assert server.revisions["me/always"] == "other"


def test_tags_a_card_that_was_edited_on_the_hub_and_the_token_are_kept(server):
    for repo in ("me/secret", "me/copy"):
        edited = ModelCard(card(server, repo))
        assert edited.data.license == "mit" and "maths" in edited.data.tags
        assert "Written on the Hub." in edited.text and "| steps | `3` |" in edited.text
    assert "copied" in edited.data.tags and "tokenizer.json" in server.commits["me/copy"][-1]
    assert (
        server.requests["me/secret"].get("visibility", "private") == "private" and len(server.requests["me/secret"]) > 2
    )
    derived = ModelCard.load(server.folder / "from-secret/README.md").data
    assert (derived.base_model, derived.license) == ("me/secret", "mit")


def test_a_loaded_export_is_pushed_without_the_library(server, trained, tmp_path):
    code = "from transformers import AutoModel\n"
    code += "AutoModel.from_pretrained(sys.argv[1], trust_remote_code=True).push_to_hub('me/alone')"
    run_without_library(code, trained, cwd=tmp_path, env=server.env | {"HF_HOME": str(tmp_path)})
    assert server.commits["me/alone"][-1].keys() == server.commits["me/by-model"][-1].keys()
    assert 'from_pretrained("me/alone"' in card(server, "me/alone") and "`pmps`" in card(server, "me/alone")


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


def test_a_failed_connection_does_not_erase_what_was_written_on_the_hub(server):
    assert "Could not push to me/flaky" in server.errors["flaky"]
    assert "Written on the Hub." in card(server, "me/flaky")


def test_a_new_branch_is_made_before_training(server):
    assert ("me/end", "other") in server.branches and len(server.commits["me/end"]) == 1
