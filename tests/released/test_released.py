"""What a release wrote must open, and what it offered must stay, in every later one. Samples are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from latent_cot import load_model
from latent_cot.engine import dropout_masks
from latent_cot.methods import METHODS
from latent_cot.recipes.recipe import Recipe
from tests.released.surface import surface

HERE = Path(__file__).parent
# Unset, a second stage now keeps the chat template that it used to lose.
CORRECTED = {"*use_chat_template=False": "*use_chat_template=None"}
SAMPLES = sorted(str(path.parent.relative_to(HERE)) for path in HERE.rglob("expected.json"))


@pytest.fixture(params=SAMPLES)
def sample(request, tmp_path, monkeypatch):
    """A copy of a sample, relative to the working folder, and the outputs that its release gave."""
    release, _, method = request.param.partition("/")
    monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / release))
    return Path(method), json.loads(Path(method, "expected.json").read_text())


def assert_gives(model, expected):
    batch = model.tokenizer(["What is 1+2+3?"], return_tensors="pt")
    output = model.generate_latent(**batch, max_new_tokens=8, return_dict_in_generate=True)
    assert output.sequences.tolist() == expected["sequences"]
    assert_close(output.latents.flatten(), torch.tensor(expected["latents"]).flatten(), rtol=1e-3, atol=1e-3)


def test_the_export_and_the_checkpoint_answer_as_they_did(sample):
    folder, expected = sample
    for source, outputs in expected.items():
        assert_gives(load_model(folder / source), outputs)


def test_the_recipe_resumes_the_checkpoint(cli, sample, monkeypatch):
    folder, expected = sample
    # The first release drew all dropout masks as large ones are drawn today. The same draws give the same weights.
    monkeypatch.setattr(dropout_masks, "MANY_ELEMENTS", 1)
    # The samples hold a CPU's random state.
    cli("train", folder / "recipe.yaml", "--resume_from_checkpoint", "true", "--use_cpu")
    assert_gives(load_model(folder / "run"), expected["export"])


@pytest.mark.parametrize("method", METHODS)
def test_a_setting_that_was_a_bare_flag_still_is_one(method):
    released = json.loads((HERE / "surface-v1.json").read_text()).get(
        f"latent_cot.{METHODS[method].config_class.__name__}", []
    )
    names = [word[1:].partition("=")[0] for word in released if word.endswith("=False")]
    args = Recipe.from_command_line(["--method", method, *(f"--{name}" for name in names)]).args
    assert all(getattr(args, name) is True for name in names)


@pytest.mark.parametrize("snapshot", sorted(path.name for path in HERE.glob("surface-*.json")))
def test_every_released_name_argument_default_and_flag_is_still_there(snapshot):
    today = surface()
    for name, released in json.loads((HERE / snapshot).read_text()).items():
        assert name in today
        in_order = [word for word in released if not word.startswith("*")]
        assert today[name][: len(in_order)] == in_order, name
        words = {(word if word in today[name] else CORRECTED.get(word, word)).lstrip("*") for word in released}
        assert words <= {word.lstrip("*") for word in today[name]}, name
