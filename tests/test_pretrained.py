"""Short runs from real pretrained weights. They skip where the weights cannot be had."""

import json

import pytest
from peft import LoraConfig

from latent_cot import LatentCoTForCausalLM, load_examples
from latent_cot.analysis import inspect_model
from latent_cot.analysis.report import verdict
from tests.helpers import ROOT, make_trainer, run, run_without_library, write_jsonl
from tests.real import real_weights, word_problems
from tests.serving.exports import serving

QUESTION = "Ida has 3 cups and buys 4. How many has she?"
GENERATE = """
import sys
from transformers import AutoModel, AutoTokenizer
model = AutoModel.from_pretrained(sys.argv[1], trust_remote_code=True)
tokenizer = AutoTokenizer.from_pretrained(sys.argv[1], trust_remote_code=True)
ids = model.generate_latent(**tokenizer(sys.argv[2], return_tensors="pt"), max_new_tokens=8)
print(repr(tokenizer.decode(ids[0], skip_special_tokens=True)))
"""


def test_the_papers_gpt2_recipe_goes_from_launch_to_server(cli, tmp_path):
    rows = write_jsonl(tmp_path / "train.jsonl", word_problems(4))
    folder = tmp_path / "run"
    flags = ["--model_name_or_path", real_weights("openai-community/gpt2"), "--dataset_name", rows]
    flags += ["--max_steps", 2, "--effective_batch_size", 2, "--save_strategy", "no"]
    recipe = ROOT / "examples/recipes/gpt2_gsm8k_aug.yaml"
    run("accelerate", "launch", "--num_processes", 1, "examples/run_pmps.py", recipe, *flags, "--output_dir", folder)

    alone = run_without_library(GENERATE, folder, QUESTION, cwd=tmp_path).stdout.strip()
    assert alone.startswith(("'The answer is:", '"The answer is:'))
    with serving(folder, "--engine", "transformers") as (client, _):
        served = client.completions.create(model=str(folder), prompt=QUESTION, max_tokens=8)
    assert repr(served.choices[0].text) == alone

    few = ["--max_samples", 2, "--max_new_tokens", 6]
    assert "train.jsonl" in cli("eval", folder, "--datasets", rows, *few, "--output_dir", tmp_path / "eval")
    cli("inspect", folder, "--dataset", rows, *few, "--output_dir", tmp_path / "report")
    assert (tmp_path / "report/report.html").exists()


def test_the_pretrained_demo_scores_its_task_and_ends_with_a_read_out(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("latent_cot.data.builtin.tasks.SIZES", {"train": 8, "validation": 2, "test": 3})
    flags = ["--model_name_or_path", real_weights("distilbert/distilgpt2"), "--max_steps", 1, "--save_strategy", "no"]
    flags += ["--per_device_train_batch_size", 2, "--max_new_tokens", 6, "--validation_size", 2]
    output = cli("demo", "--pretrained", "--seed", 3, "--output_dir", tmp_path, *flags)
    assert "With another question's latents" in output and "latent 2" in output.partition("Try: ")[2]
    assert "ring" in json.dumps(json.loads((tmp_path / "eval_results.json").read_text()))


FRUITS = {"France": "lemon", "Italy": "plum", "Japan": "pear", "Spain": "cherry"}
LOOKUPS = [{"question": f"{land}:", "steps": [fruit], "answer": fruit} for land, fruit in FRUITS.items()]


@pytest.mark.parametrize("are_used", [True, False])
def test_the_warning_and_the_verdict_tell_used_latents_from_ignored_ones(tmp_path, caplog, are_used):
    """With adapters, the backbone learns four answers by heart. Frozen, it can be told them only through a latent."""
    model = LatentCoTForCausalLM.from_backbone(real_weights("distilbert/distilgpt2"), num_latents=1)
    model.backbone.requires_grad_(False)
    adapters = None if are_used else LoraConfig(r=8, lora_alpha=16)
    steps = 50 if are_used else 25
    settings = {"max_steps": steps, "learning_rate": 2e-3, "per_device_train_batch_size": 4, "drop_last_step": False}
    settings |= {"disable_dropout": True, "eval_strategy": "steps", "eval_steps": steps, "max_new_tokens": 6}
    extra = {"processing_class": None, "eval_dataset": LOOKUPS}
    trainer = make_trainer(tmp_path, model, "codi", LOOKUPS, adapters, extra, **settings)
    trainer.train()

    metrics = next(line for line in trainer.state.log_history if "eval_swap_gap" in line)
    assert (metrics["eval_swap_gap"] > 0.5) == are_used
    assert ("The model ignores its latents" in caplog.text) != are_used
    found = inspect_model(trainer.model.student.eval(), trainer.processing_class, load_examples(LOOKUPS))
    assert verdict(found["interventions"]).startswith("It ignores") != are_used
