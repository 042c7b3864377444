import json
import re
import shutil
from argparse import Namespace

import pytest
import torch

from latent_cot.comparison.plan import Plan
from latent_cot.methods import METHODS
from latent_cot.recipes.demo import pretrained_demo_settings
from latent_cot.recipes.flags import read_yaml
from latent_cot.recipes.recipe import Recipe
from tests import families
from tests.helpers import ROOT, SMALL, SUMS, make_tokenizer, make_trainer, save_backbone, write_jsonl
from tests.real import real_tokenizer
from tests.serving.exports import CHAT

RING = ROOT / "examples/recipes/distilgpt2_ring.yaml"
RECIPES = sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("examples/recipes/**/*.yaml") if path != RING)
FAMILIES = {"gpt2": "gpt2", "Qwen2.5": "qwen2", "Qwen3-": "qwen3", "Llama": "llama", "llama": "llama"}
MULTIMODAL = {"Qwen3.5": "qwen3_5", "gemma-4": "gemma4"}
# The learning rate, batch, epochs, N, K, α_max, λ_proto and λ_d.
TABLE = {
    "gpt2_gsm8k_aug": [3e-3, 256, 40, 6, 24, 2, 0.5, 1],
    "qwen2.5_0.5b_gsm8k_aug": [8e-4, 256, 10, 6, 24, 2, 0.5, 1],
    "llama3.2_1b_gsm8k_aug": [9e-4, 512, 10, 8, 32, 6, 0.3, 20],
    "llama3.2_3b_gsm8k_aug": [3e-4, 512, 8, 8, 32, 6, 0.3, 20],
    "llama3.2_3b_math": [9e-4, 256, 100, 8, 32, 6, 0.3, 20],
    "qwen3_4b_math": [5e-4, 256, 100, 8, 32, 6, 0.3, 1],
}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A small backbone of each family, and invented rows in the layouts of the two training sets."""
    folder = tmp_path_factory.mktemp("small")
    for family in set(FAMILIES.values()):
        save_backbone(folder / family, family, max_position_embeddings=1024, num_hidden_layers=1)
        make_tokenizer(chat_template=CHAT).save_pretrained(folder / family)
    for family in MULTIMODAL.values():
        families.save(folder / family, family)
    solved = [
        {"problem": row["question"], "solution": f"Add them up. So it is $\\boxed{{{row['answer']}}}$."} for row in SUMS
    ]
    for name, rows in {"gsm8k-aug": SUMS, "math": solved}.items():
        (folder / name).mkdir()
        write_jsonl(folder / name / "train.jsonl", rows)
    return folder


@pytest.mark.parametrize("file", RECIPES)
def test_every_recipe_takes_two_steps(small, tmp_path, file):
    settings = read_yaml(ROOT / file)
    family = next(family for name, family in (FAMILIES | MULTIMODAL).items() if name in settings["model_name_or_path"])
    backbone = small / family
    if settings["method"] == "colar_grpo":
        backbone = tmp_path / "colar"
        make_trainer(backbone, str(small / family), "colar", **SMALL["colar"]).save_model()
    flags = f"--model_name_or_path {backbone} --data_dir {small} --max_steps 2 --effective_batch_size 2"
    flags = f"{flags} --save_strategy no --logging_steps 1 --disable_tqdm true".split()
    flags += ["--load_best_model_at_end", "false", "--eval_strategy", "no"]
    flags += ["--num_latents", "4", "--max_completion_length", "2"] * (settings["method"] == "colar_grpo")
    if "variants" in settings:
        options = Namespace(methods=None, seeds=None, test_dataset_name=None, accuracy_loss=None, output_dir=tmp_path)
        plan = Plan.read(ROOT / file, flags, options)
        recipe = [plan.recipe(variant, 0, 0) for variant in plan.variants][-1]
    else:
        recipe = Recipe.from_command_line([str(ROOT / file), *flags, "--output_dir", str(tmp_path / "run")])
    output = recipe.build_trainer().train()
    assert output.global_step == 2 and torch.tensor(output.training_loss).isfinite()
    assert "effective_batch_size" in settings and "# *" in (ROOT / file).read_text()


@pytest.mark.parametrize("method", ["codi", "sim_cot"])
@pytest.mark.parametrize(
    ("backbone", "official"), [("gpt2", [3e-3, 128, 40, 6, 1]), ("llama3.2_1b", [8e-4, 128, 10, 6, 20])]
)
def test_codis_recipes_are_the_official_ones(method, backbone, official):
    settings = read_yaml(ROOT / f"examples/recipes/baselines/{method}_{backbone}_gsm8k_aug.yaml")
    names = ("learning_rate", "effective_batch_size", "num_train_epochs", "num_latents", "distill_weight")
    assert [settings[name] for name in names] == official and settings["collapse_spaces"]


@pytest.mark.parametrize("file", sorted(ROOT.glob("examples/comparisons/**/*.yaml")), ids=lambda path: path.stem)
def test_every_comparison_is_valid_and_tunes_its_variants_alike(file, tmp_path):
    plan = Plan.read(
        file, [], Namespace(methods=None, seeds=None, test_dataset_name=None, accuracy_loss=None, output_dir=tmp_path)
    )
    assert len({len(variant.sweep) for variant in plan.variants}) == 1
    assert len({plan.recipe(variant, -1, 0).args.examples_per_step for variant in plan.trained}) == 1


def test_the_ring_recipe_is_the_pretrained_demos():
    assert read_yaml(RING) | {"output_dir": ""} == pretrained_demo_settings("pmps") | {"output_dir": ""}


def test_every_method_has_a_recipe():
    assert {read_yaml(ROOT / file)["method"] for file in RECIPES} == set(METHODS)


@pytest.mark.parametrize("name", TABLE)
def test_the_papers_settings_and_a_batch_that_any_number_of_devices_keeps(name):
    args = Recipe.from_command_line([str(ROOT / f"examples/recipes/{name}.yaml")]).args
    fields = "learning_rate examples_per_step num_train_epochs num_latents num_prototypes alpha_max prototype_weight"
    assert [getattr(args, field) for field in [*fields.split(), "distill_weight"]] == TABLE[name]
    for devices in (2, 8, 64):
        args.keep_effective_batch(devices)
        assert devices * args.per_device_train_batch_size * args.gradient_accumulation_steps == TABLE[name][1]


@pytest.mark.parametrize("method", METHODS)
def test_a_dry_run_needs_no_weights_writes_nothing_and_counts_as_the_trainer_does(
    cli, backbone_dir, sums_file, tmp_path, method
):
    if method == "colar_grpo":
        make_trainer(colar := tmp_path / "colar", str(backbone_dir), "colar", **SMALL["colar"]).save_model()
        backbone_dir = colar
    bare = shutil.copytree(backbone_dir, tmp_path / "bare", ignore=shutil.ignore_patterns("*.safetensors"))
    flags = ["--dataset_name", sums_file, "--output_dir", tmp_path / "out", "--method", method, "--push_to_hub"]
    text = cli("train", "--model_name_or_path", bare, *flags, "--dry_run")
    real = make_trainer(tmp_path / "real", str(backbone_dir), method, SUMS).model
    assert f"Parameters: {sum(value.numel() for value in real.parameters()):,}," in text
    assert not (tmp_path / "out").exists()
    if method == "pmps":
        assert "teacher: 'What is 1+2+3?<<1+2=3>>The answer is: 6<eos>'" in text
        assert "student: 'What is 1+2+3?<bot><z1><z2><z3><z4><z5><z6><eot>The answer is: 6<eos>'" in text


def test_a_dry_run_of_the_3b_recipe(cli, shared, small, tmp_path):
    real_tokenizer("llama").save_pretrained(tmp_path)
    shutil.copy(shared / "backbones/Llama-3.2-3B-Instruct/config.json", tmp_path)
    flags = ["--model_name_or_path", tmp_path, "--data_dir", small, "--dry_run", "--dry_run_devices", 8]
    text = cli("train", ROOT / "examples/recipes/llama3.2_3b_math.yaml", *flags)
    config = json.loads((tmp_path / "config.json").read_text())
    width, inner = config["hidden_size"], config["intermediate_size"]
    adapters = 28 * 128 * (2 * 2 * width + 2 * (width + 1024) + 3 * (width + inner))
    total, trained, kept, heads = (int(n.replace(",", "")) for n in re.findall(r"\d{1,3}(?:,\d{3}){2,}", text))
    assert (total - trained, trained - kept - heads) == (3_212_749_824, adapters)
    assert "Effective batch 256: 8 devices x 32 examples x 1" in text
    sizes = [float(line.split("|")[2]) for line in text.splitlines()[-4:]]
    assert sizes == sorted(sizes, reverse=True) and sizes[0] > (2 * (total - trained) + 16 * trained) / 1e9
