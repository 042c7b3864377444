"""What one stage of training has learned, the next keeps."""

import copy

import pytest
import torch
from transformers import TrainerCallback

from tests.helpers import SUMS, assert_close, make_model, make_trainer

FIRST_STAGES = {
    "colar": {"projector_hidden_size": 16},
    "pccot": {"use_projector": True, "num_latents": 2},
    "pmps": {"projector_hidden_size": 16},
}


@pytest.mark.parametrize("method", FIRST_STAGES)
def test_an_export_that_is_trained_further_keeps_its_head(tmp_path, method):
    first = make_trainer(tmp_path / "first", method=method, max_steps=1, **FIRST_STAGES[method])
    first.train()
    first.save_model()
    second = make_trainer(tmp_path / "second", str(tmp_path / "first"), method)
    assert second.model.projector.state_dict()
    assert_close(second.model.projector.state_dict(), first.model.projector.state_dict())


def test_naming_the_width_that_a_projector_has_does_not_replace_it(tmp_path):
    first = make_trainer(tmp_path, max_steps=1)
    first.train()
    trained = copy.deepcopy(first.model.projector.state_dict())
    second = make_trainer(tmp_path, first.model.student, projector_hidden_size=32)
    assert_close(second.model.projector.state_dict(), trained)


class StepSizes(TrainerCallback):
    """The median change of one large matrix in each step, in learning rates."""

    def __init__(self):
        self.sizes = []

    def on_step_begin(self, args, state, control, model, **kwargs):
        self.weight = model.student.backbone.transformer.h[0].mlp.c_fc.weight
        self.before = self.weight.detach().clone()

    def on_step_end(self, args, state, control, **kwargs):
        self.sizes.append(torch.median((self.weight.detach() - self.before).abs()).item() / args.learning_rate)


@pytest.mark.parametrize("optim", ["adamw_torch", "adamw_bnb_8bit", "adagrad"])
def test_at_a_new_stage_of_coconut_any_optimiser_starts_as_at_its_first_step(tmp_path, optim):
    steps = StepSizes()
    curriculum = {"max_steps": 12, "steps_per_stage": 6, "max_stage": 1, "per_device_train_batch_size": 1}
    optimiser = {"optim": optim, "lr_scheduler_type": "constant", "weight_decay": 0.0}
    model = make_model(hidden_size=64)
    make_trainer(tmp_path, model, "coconut", SUMS, extra={"callbacks": [steps]}, **curriculum, **optimiser).train()
    # Without a history, a step is the gradient's sign. With one, it is smaller.
    assert steps.sizes[0] == pytest.approx(1, abs=0.05) == steps.sizes[6]
    assert steps.sizes[5] < 0.8 and steps.sizes[11] < 0.8


def test_latent_sft_labels_other_data_anew_when_it_is_resumed_on_it(tmp_path):
    settings = {"num_latents": 8, "max_steps": 2, "save_strategy": "steps", "save_steps": 1}
    make_trainer(tmp_path, method="latent_sft", rows=SUMS[:4], **settings).train()
    resumed = make_trainer(tmp_path, method="latent_sft", rows=SUMS[4:], ignore_data_skip=True, **settings)
    resumed.train(str(tmp_path / "checkpoint-1"))
    assert resumed.train_dataset["answer"][:] == [row["answer"] for row in SUMS[4:]]
    assert len(list(tmp_path.glob("stages/soft-labels-*"))) == 1
