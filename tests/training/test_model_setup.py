"""Settings that change the model before the first step, and the precision on a CPU."""

import pytest
import torch

from latent_cot import LatentCoTError, load_model
from latent_cot.recipes.recipe import Recipe
from latent_cot.training import cpu_precision
from tests.helpers import DEVICE, ROOT, SMALL, lora, make_model, make_trainer, whole_batch

on_cpu = pytest.mark.skipif(DEVICE != "cpu", reason="is about CPUs")


def test_the_gain_sets_the_spread_of_a_new_models_latents_and_leaves_a_trained_one(trained, tmp_path, caplog):
    model = make_trainer(tmp_path, projector_gain=0.13).model.student
    latents = model.next_latent(torch.randn(5, 32, device=model.device))
    assert latents.std(dim=1, correction=0).tolist() == pytest.approx([0.13] * 5, rel=0.01)

    again = make_trainer(tmp_path, load_model(trained), projector_gain=0.13).model.student
    assert torch.equal(again.projector.norm.weight.cpu(), load_model(trained).projector.norm.weight)
    assert "Ignoring projector_gain" in caplog.text
    with pytest.raises(LatentCoTError, match="projector_gain"):
        make_trainer(tmp_path, method="coconut", projector_gain=0.13, **SMALL["coconut"])


@pytest.mark.parametrize(
    ("family", "rates"),
    [("gpt2", {"attn_pdrop": 0.3, "embd_pdrop": 0.3, "resid_pdrop": 0.3}), ("llama", {"attention_dropout": 0.3})],
)
@pytest.mark.parametrize("disabled", [False, True])
def test_without_dropout_a_batch_has_one_loss(tmp_path, family, rates, disabled):
    model = make_model(family, **rates)
    trainer = make_trainer(tmp_path, model, "codi", peft_config=lora(lora_dropout=0.3), disable_dropout=disabled)
    first, second = (trainer.compute_loss(trainer.model.train(), whole_batch(trainer)) for _ in range(2))
    assert bool(first == second) == disabled


@on_cpu
@pytest.mark.parametrize(
    ("instructions", "flags", "kept"), [(set(), [], False), (set(), ["--bf16", "true"], True), ({"amx_bf16"}, [], True)]
)
def test_a_recipes_bf16_gives_way_on_a_cpu_without_it(monkeypatch, caplog, instructions, flags, kept):
    monkeypatch.setattr(cpu_precision, "_cpu_flags", lambda: instructions)
    recipe = Recipe.from_command_line([str(ROOT / "examples/recipes/gpt2_gsm8k_aug.yaml"), *flags])
    assert recipe.args.bf16 == kept
    assert ("Training in float32 instead" in caplog.text) != kept


@on_cpu
def test_a_run_that_insists_on_emulated_bf16_is_told_the_cost(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(cpu_precision, "_cpu_flags", set)
    make_trainer(tmp_path, max_steps=1).train()
    assert "slower" not in caplog.text
    make_trainer(tmp_path, max_steps=1, bf16=True).train()
    assert "150 times slower" in caplog.text
