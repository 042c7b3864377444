"""What each released format version wrote must open in every later one. The samples are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from latent_cot import load_model

pytestmark = pytest.mark.parametrize("version", [path.name for path in Path(__file__).parent.glob("v*")])


@pytest.fixture
def expected(version, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(version), tmp_path / version))
    return json.loads(Path("expected.json").read_text())


def assert_gives(model, expected):
    batch = model.tokenizer(["What is 1+2+3?"], return_tensors="pt")
    output = model.generate_latent(**batch, max_new_tokens=8, return_dict_in_generate=True)
    assert output.sequences.tolist() == expected["sequences"]
    assert_close(output.latents, torch.tensor(expected["latents"]), rtol=1e-3, atol=1e-3)


def test_the_export_and_the_checkpoint_answer_as_they_did(expected):
    for source, outputs in expected.items():
        assert_gives(load_model(source), outputs)


def test_the_recipe_resumes_the_checkpoint(cli, expected):
    cli("train", "recipe.yaml", "--resume_from_checkpoint", "true")
    assert_gives(load_model("run"), expected["export"])
