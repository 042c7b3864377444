import json
from pathlib import Path

import pytest
import torch
from torch.nn import functional as F
from torch.testing import assert_close

from latent_cot.losses import (
    cross_entropy,
    distillation_loss,
    linear_cross_entropy,
    prototype_loss,
    psa_alpha,
    sinkhorn,
)
from tests import reference

GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())


def padded(rows, prototypes, fill=float("nan")):
    scores = torch.full((len(rows), max(map(len, rows)), prototypes), fill)
    for slot, row in zip(scores, rows, strict=True):
        slot[: len(row)] = torch.as_tensor(row).reshape(-1, prototypes)
    return scores, torch.arange(scores.shape[1]) < torch.tensor([len(row) for row in rows])[:, None]


@pytest.mark.parametrize("case", GOLDEN, ids=lambda case: case["name"])
def test_golden_values(case):
    latent = torch.tensor(case["latent_scores"])
    c2l, l2c = prototype_loss(latent, *padded(case["cot_scores"], latent.shape[-1]), alpha=case["alpha"])
    assert (c2l.item(), l2c.item()) == pytest.approx((case["c2l"], case["l2c"]), rel=1e-5)
    assert_close(sinkhorn(latent.flatten(0, 1)), torch.tensor(case["latent_codes"]), rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_random_ragged_batches_equal_the_reference(seed):
    torch.manual_seed(seed)
    batch, count, prototypes = torch.randint(1, 7, (3,)).tolist()
    latent = (torch.rand(batch, count, prototypes + 1) * 2 - 1).requires_grad_()
    rows = [torch.rand(length, prototypes + 1) * 2 - 1 for length in [3, *torch.randint(0, 9, (batch - 1,))]]
    actual = prototype_loss(latent, *padded(rows, prototypes + 1), alpha=seed)
    expected = reference.prototype_losses(list(latent), rows, seed)
    assert_close(actual, expected)
    assert_close(torch.autograd.grad(sum(actual), latent), torch.autograd.grad(sum(expected), latent))


@pytest.mark.parametrize("epsilon", [1e-300, 1e-30, 1e-3, 0.05, 1e9])
@pytest.mark.parametrize("shift", [-2, 0, 2])
def test_sinkhorn_is_finite_for_any_epsilon(epsilon, shift):
    torch.manual_seed(0)
    with torch.autocast("cpu", torch.bfloat16):
        codes = sinkhorn(torch.rand(40, 8).bfloat16() + shift, epsilon)
    assert codes.dtype == torch.float32 and codes.isfinite().all()


def test_sinkhorn_keeps_the_papers_delta_when_all_scores_are_low():
    scores = torch.linspace(-1, -0.95, 12).reshape(3, 4)
    assert_close(sinkhorn(scores, 0.03, 1), reference.sinkhorn(scores.double(), 0.03, 1).float())


def test_sinkhorn_converges_to_equal_use():
    codes = sinkhorn(torch.rand(60, 6, generator=torch.manual_seed(0)), 0.2, 100)
    assert_close((codes.sum(dim=0), codes.sum(dim=1)), (torch.full((6,), 10.0), torch.ones(60)))


@pytest.mark.parametrize("width", [0, 2])
def test_without_any_chain_both_losses_are_zero_and_differentiable(width):
    latent = torch.rand(2, 3, 4, requires_grad=True)
    c2l, l2c = prototype_loss(latent, torch.rand(2, width, 4), torch.zeros(2, width, dtype=torch.bool), alpha=2)
    (c2l + l2c).backward()
    assert c2l == l2c == 0 and not latent.grad.any()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="epsilon"):
        sinkhorn(torch.rand(2, 2), 0)
    with pytest.raises(ValueError, match="Expected shapes"):
        prototype_loss(torch.rand(2, 3, 4), torch.rand(2, 5, 3), torch.ones(2, 5))


def test_alpha_falls_along_a_cosine():
    assert [psa_alpha(step, 6, 2) for step in (0, 2, 3, 6, 9)] == pytest.approx([2, 1.5, 1, 0, 0])


def test_distillation_leaves_the_teacher_alone():
    student, teacher = torch.zeros(1, 1, 2, requires_grad=True), torch.tensor([[[2.0, -2.0]]], requires_grad=True)
    (loss := distillation_loss(student, teacher)).backward()
    assert loss.item() == pytest.approx(1.5 / 8**0.5) and teacher.grad is None


@pytest.mark.parametrize("soft", [False, True])
def test_chunked_cross_entropy_equals_torchs(monkeypatch, soft):
    monkeypatch.setattr(cross_entropy, "CPU_CHUNK_ELEMENTS", 33)
    torch.manual_seed(0)
    inputs = [torch.randn(*shape, requires_grad=True) for shape in [(10, 5), (11, 5), (11,)]]
    labels, shares = torch.randint(11, (10, 3)), torch.rand(10, 3).softmax(dim=1)
    targets = torch.zeros(10, 11).scatter_add(1, labels, shares) if soft else labels[:, 0]
    actual = linear_cross_entropy(*inputs, *((labels, shares) if soft else (targets,)))
    expected, upstream = F.cross_entropy(F.linear(*inputs), targets, reduction="none"), torch.randn(10)
    assert_close(actual, expected)
    assert_close(torch.autograd.grad(actual, inputs, upstream), torch.autograd.grad(expected, inputs, upstream))
