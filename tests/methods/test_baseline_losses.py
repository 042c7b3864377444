import copy

import numpy as np
import pytest
import torch

from latent_cot.methods.coconut import stage_layout
from latent_cot.methods.latent_sft.compression import CompressionTrainer
from tests.helpers import (
    DEVICE,
    RAGGED,
    assert_close,
    assert_same_gradients,
    gradients,
    lora,
    make_backbone,
    make_model,
    make_tokenizer,
    make_trainer,
    on_device,
    save_backbone,
    whole_batch,
)
from tests.methods import literal

TOKENIZER = make_tokenizer()
families = pytest.mark.parametrize("family", ["gpt2", "llama"])


def assert_equals(trainer, batch, expected_of):
    """The trainer's loss and every gradient are those of the literal loss on a copy with stock attention."""
    twin = copy.deepcopy(trainer.model.train())
    for model in [twin.student.backbone, *twin.heads.values()]:
        if hasattr(model, "set_attn_implementation"):
            model.set_attn_implementation("eager")
    torch.manual_seed(0)
    (loss := trainer.compute_loss(trainer.model, on_device(batch))).backward()
    torch.manual_seed(0)
    with torch.device(DEVICE):
        expected = expected_of(twin)
    expected.backward()
    assert_close(loss, expected, rtol=1e-5, atol=0)
    assert gradients(trainer.model).keys() == {
        n for n, value in trainer.model.named_parameters() if value.requires_grad
    }
    assert_same_gradients(gradients(trainer.model), gradients(twin), 2e-5)


@pytest.mark.parametrize("method", ["cot_sft", "no_cot"])
def test_fine_tuning(tmp_path, method):
    trainer = make_trainer(tmp_path, method=method)
    assert_equals(
        trainer, whole_batch(trainer), lambda m: literal.sft(m.backbone, TOKENIZER, RAGGED, method != "no_cot")
    )


@families
@pytest.mark.parametrize(
    ("stages", "pad"), [([0] * 5, True), ([2] * 5, True), ([3, 1, 3, 3, 0], False), ([3] * 5, True)]
)
def test_coconut(tmp_path, family, stages, pad):
    trainer = make_trainer(tmp_path, make_model(family), "coconut", max_stage=2, pad_latent_to_max=pad)
    markers = trainer.model.markers.weight.data
    assert torch.equal(markers, trainer.model.get_input_embeddings().weight[TOKENIZER.encode("<<") * 2])
    markers.normal_(std=0.1)
    batch = stage_layout(list(trainer.train_dataset), stages, 2 * min(max(stages), 2), trainer.args)
    assert_equals(trainer, batch, lambda m: literal.coconut(m.student, TOKENIZER, RAGGED, stages, 2, 2, pad))


@pytest.mark.parametrize(("family", "other_decoder"), [("gpt2", False), ("llama", False), ("gpt2", True)])
def test_sim_cot(tmp_path, family, other_decoder):
    source = (
        str(save_backbone(tmp_path / "decoder", "llama", hidden_size=16, vocab_size=300)) if other_decoder else None
    )
    options = {"step_weight": 0.6, "decoder_name_or_path": source, "decoder_logit_rank": 4}
    trainer = make_trainer(tmp_path, make_model(family), "sim_cot", peft_config=lora(), **options)
    trainer.model.markers.weight.data.normal_(std=0.1)
    decoder = dict(trainer.model.heads["decoder"].named_parameters())
    pretrained = make_backbone(family).base_model.state_dict()
    assert all(
        value.requires_grad and (other_decoder or value.cpu().equal(pretrained[n])) for n, value in decoder.items()
    )

    def expected(twin):
        def logits_of(embeds):
            states = twin.heads["decoder"](inputs_embeds=twin.heads["adapter"](embeds)[None])[0][0]
            return twin.heads["logit_map"](states) @ twin.heads["step_loss"].weight.T

        return literal.sim_cot(twin.student, logits_of, TOKENIZER, RAGGED, 3, 0.6)

    assert_equals(trainer, whole_batch(trainer), expected)


@pytest.mark.parametrize(("family", "rate", "kind"), [("gpt2", 1, "mse"), ("gpt2", 2, "nll"), ("llama", 5, "mse")])
def test_colar(tmp_path, family, rate, kind):
    options = {"latent_loss": kind, "entropy_weight": 0.3, "projector_hidden_size": 24, "training_rates": [rate, 3]}
    trainer = make_trainer(tmp_path, make_model(family), "colar", compression_rate=3, **options)
    assert trainer.model.config.embedding_scale == pytest.approx(
        trainer.model.get_input_embeddings().weight.std().item()
    )
    trainer.args.training_rates = [rate]
    batch = whole_batch(trainer)
    labels = dict(zip(*(batch["targets"][key].tolist() for key in ("index", "labels")), strict=True))
    thinks = batch["thinks"].tolist()
    drawn = iter([labels[place] for place in thinks if place + 1 in thinks])

    def expected(twin):
        noise = iter(torch.randn(len(thinks), 32)) if kind == "mse" else None
        return literal.colar(twin.student, TOKENIZER, RAGGED, rate, drawn, noise, 0.3)

    assert_equals(trainer, batch, expected)


@pytest.mark.parametrize(("family", "stage"), [("gpt2", "encoder"), ("llama", "decoder"), ("gpt2", "union")])
@pytest.mark.parametrize("adapters", [False, True])
def test_latent_sft_stage_1(tmp_path, family, stage, adapters):
    encoder, args = make_backbone(family, seed=1), CompressionTrainer.config_class(str(tmp_path), compression_rate=3)
    encoder.set_attn_implementation("latent_cot")
    options = {
        "train_dataset": RAGGED,
        "processing_class": make_tokenizer(),
        "peft_config": lora() if adapters else None,
    }
    trainer = CompressionTrainer(
        stage, encoder.base_model, torch.nn.Embedding(1, 32), make_model(family), args, **options
    )
    trained = trainer.model.trained_tensors()
    assert {name.split(".")[0] for name in trained} == {"encoder": {"heads"}, "decoder": {"student"}}.get(
        stage, {"heads", "student"}
    )
    for kind in ("lora_embedding_A", "lora_A"):
        assert any(name.startswith("heads") and kind in name for name in trained) == (adapters and stage != "decoder")

    def expected(twin):
        return literal.latent_sft_stage1(
            twin.backbone, twin.heads["encoder"], twin.heads["mark"].weight, TOKENIZER, RAGGED, 3, 10
        )

    assert_equals(trainer, whole_batch(trainer), expected)


@families
def test_latent_sft_labels_and_stage_2(tmp_path, family):
    trainer = make_trainer(tmp_path, make_model(family), "latent_sft", learning_rate=0.0, compression_rate=3)
    trainer.run_earlier_stages()
    # Nothing has moved, so the encoder is the backbone and ◇ is its mean embedding.
    backbone, row = make_backbone(family), trainer.train_dataset[3]
    table, (x, chunks, _) = backbone.get_input_embeddings().weight, literal.latent_sft_pieces(TOKENIZER, RAGGED[3], 3)
    ids, shares = zip(*literal.soft_labels(backbone.base_model, table.mean(0)[None], table, x, chunks, 10), strict=True)
    assert row["soft_ids"] == torch.cat(ids).tolist()
    assert_close(torch.tensor(row["soft_shares"]), torch.cat(shares))

    batch = whole_batch(trainer)
    labels = zip(batch["soft_ids"], batch["soft_shares"], strict=True)
    assert_equals(trainer, batch, lambda twin: literal.latent_sft_stage2(twin.backbone, TOKENIZER, RAGGED, 3, labels))


def test_latent_sft_noise_is_clipped_and_never_makes_a_latent_read_as_the_end(tmp_path):
    trainer = make_trainer(tmp_path, method="latent_sft", mixture_top_k=2, gumbel_scale=2.0, gumbel_temperature=0.5)
    row = trainer.train_dataset[0] | {"soft_ids": [trainer.model.config.stop_token_id, 5], "soft_shares": [0.5, 0.5]}
    shares = trainer.plan_batch(trainer.data_collator([row] * 300), 0)["soft_shares"].double()
    gaps = (shares[:, 1] / shares[:, 0]).log().numpy() * 0.5
    assert gaps.min() > 0 and np.isclose(gaps.max(), 3 + 1.5, atol=1e-4) and gaps.std() > 1
