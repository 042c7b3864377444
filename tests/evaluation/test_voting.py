import json

import pytest
import torch

from latent_cot.evaluation.voting import majority
from tests import reference
from tests.helpers import RAGGED, SUMS, assert_close, make_model, make_tokenizer, make_trainer


def test_each_path_is_the_model_run_alone_on_its_noisy_latents_after_one_prefill():
    model, tokenizer, fed, shapes = make_model("llama"), make_tokenizer(pad_token="<eos>"), [], []
    questions, lm = [row["question"] for row in RAGGED[:2]], model.backbone
    hook = lm.base_model.register_forward_hook(lambda _, __, output: shapes.append(output[0].shape[:2]))
    options = {"latent_noise": 0.7, "num_return_sequences": 8, "edit_latent": lambda _, z: fed.append(z) or z}
    ids = model.generate_latent(**tokenizer(questions, padding=True, return_tensors="pt"), max_new_tokens=3, **options)
    hook.remove()
    assert [rows for rows, _ in shapes[:3]] == [2, 16, 16]
    assert len({tuple(row) for row in ids.tolist()}) > 4
    noise = []
    for row, latents in enumerate(torch.stack(fed, dim=1)):
        inputs = [reference.embed(lm, tokenizer.encode(questions[row // 8])), model.markers.weight[:1], latents]
        noise.append(latents - reference.project(model.projector, reference.run(lm, *inputs)[1][-1, -4:-1]))
        expected = reference.greedy(lm, [*inputs, model.markers.weight[1:]], [], 0, 3)
        assert ids[row, : len(expected)].tolist() == expected
    assert_close(torch.cat(noise).std().item(), 0.7, rtol=0.06, atol=0)


@pytest.mark.parametrize(
    "options", [{"latent_noise": -1}, {"latent_noise": torch.nan}, {"latent_noise": 1, "num_latents": 0}]
)
def test_noise_that_cannot_be_added_is_refused(options):
    with pytest.raises(ValueError, match="latent_noise"):
        make_model().generate_latent(torch.tensor([[4, 5]]), **options)


@pytest.mark.parametrize(
    ("answers", "winner"),
    [(["7", "1,000", "1000.0"], 1), (["7", "8"], 0), ([None, None, "8"], 2), ([None], None), (["2", "1/2", "0.5"], 1)],
)
def test_the_majority_counts_equal_answers_as_one_and_no_answer_as_none(answers, winner):
    assert majority(["Hm" if each is None else f"The answer is: {each}" for each in answers]) == winner


def test_eval_reports_what_its_stored_samples_show(cli, cli_error, trained, sums_file, tmp_path):
    command, results = ["eval", trained, "--datasets", sums_file, "--num_samples", 5], []
    for noise in (0, 30, None):
        flags = ["--output_dir", tmp_path / str(noise), *([] if noise is None else ["--latent_noise", noise])]
        assert "pass@5" in cli(*command, *flags)
        (result,) = json.loads((tmp_path / f"{noise}/eval_results.json").read_text()).values()
        lines = [
            json.loads(line)["samples"] for line in (tmp_path / f"{noise}/predictions.jsonl").read_text().splitlines()
        ]
        assert [len(samples) for samples in lines] == [5] * len(SUMS) and result["accuracy"] == 1
        assert result["pass_at_k"] == sum(any(each["correct"] for each in samples) for samples in lines) / 8
        assert result["sample_accuracy"] == sum(each["correct"] for samples in lines for each in samples) / 40
        results.append(result)
    assert results[0]["majority_accuracy"] == 1 and 0.2 < results[2]["latent_noise"] < 2
    assert "needs --num_samples" in cli_error(*command[:4], "--latent_noise", 1)
    assert "no latents" in cli_error(*command, "--latent_noise", 1, "--num_latents", 0)


def test_a_model_without_latents_votes_over_sampled_tokens(cli, sums_file, tmp_path):
    make_trainer(tmp_path, None, "no_cot", max_new_tokens=8).save_model()
    cli("eval", tmp_path, "--datasets", sums_file, "--num_samples", 3, "--output_dir", tmp_path / "votes")
    samples = json.loads((tmp_path / "votes/predictions.jsonl").read_text().splitlines()[0])["samples"]
    assert len({each["output"] for each in samples}) == 3
