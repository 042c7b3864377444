import json
from statistics import fmean, stdev

import pytest

from latent_cot.methods import PMPSTrainer


def test_a_sweep_is_chosen_on_validation_and_summed_up_over_seeds(cli, plan, sums_file, tmp_path):
    sweep = [{"learning_rate": 0.0}, {"learning_rate": 0.02}]
    table = cli(*plan({"no_cot": {"sweep": sweep}}, max_steps=40, save_steps=99, eval_dataset_name=str(sums_file)))
    result = json.loads((tmp_path / "out/comparison.json").read_text())["variants"]["no_cot"]
    accuracies = [run["accuracy"] for run in result["runs"]]
    assert (
        result["trial"] == sweep[1]
        and result["sweep"][0]["validation_accuracy"] < result["sweep"][1]["validation_accuracy"]
    )
    assert (result["accuracy"], result["accuracy_std"]) == (fmean(accuracies), stdev(accuracies))
    assert [run["seed"] for run in result["runs"]] == [3, 4] and len(list(tmp_path.glob("out/runs/no_cot/*"))) == 3
    assert table.splitlines()[-1] in (tmp_path / "out/comparison.md").read_text()
    assert (tmp_path / "out/comparison.png").read_bytes().startswith(b"\x89PNG")


def test_it_resumes_where_it_stopped_on_one_budget(cli, cli_error, plan, tmp_path, monkeypatch):
    def counted(self, *args, **kwargs):
        steps.extend([self.state.global_step] * self.model.training)
        if len(steps) == 6 and self.model.training:
            raise KeyboardInterrupt
        return original(self, *args, **kwargs)

    steps, original, words = (
        [],
        PMPSTrainer.compute_loss,
        [*plan({"latent_sft": None, "pmps": None})[:-1], "--alpha_max", 3],
    )
    monkeypatch.setattr(PMPSTrainer, "compute_loss", counted)
    with pytest.raises(SystemExit, match="130"):
        cli(*words)
    assert cli(*words).splitlines()[-2:] == cli(*words).splitlines()[-2:] and steps == [0, 1, 2, 3, 4, 5, 4, 5, 6, 7]
    # Three runs of one step, and stage 2's five.
    assert (tmp_path / "out/runs/latent_sft/trial-1-seed-3/checkpoint-5").is_dir()
    pmps = json.loads((tmp_path / "out/comparison.json").read_text())["variants"]["pmps"]
    assert pmps["inference_parameters"] == 2 * (32 * 32 + 32) + 2 * 32 + 2 * 32
    assert pmps["training_parameters"] == 33 * 512 + 2 * 512 + 513 * 128 + 8 * 128 and -1 <= pmps["similarity"] <= 1
    assert "was run with max_steps=5, not 10" in cli_error(*words, "--max_steps", 16)


@pytest.mark.parametrize(
    ("variants", "more", "message"),
    [
        ({"pmps": None, "long": {"max_steps": 99}}, {}, "which all variants share"),
        ({"pmps": None, "big": {"per_device_train_batch_size": 4}}, {}, "differ in batch size"),
        ({"pmps": None, "codi": {"alpha_max": 1}}, {}, "alpha_max"),
        ({"pmps": {"sweep": [{}, {"alpha_max": 1}]}}, {"test_dataset_name": None}, "Pass --test_dataset_name"),
        ({"../up": None}, {}, "suits a folder"),
        ({}, {}, "nothing to compare"),
    ],
)
def test_an_unfair_or_broken_plan_stops_before_any_training(cli_error, plan, tmp_path, variants, more, message):
    assert message in cli_error(*plan(variants, **more)) and not (tmp_path / "out").exists()
