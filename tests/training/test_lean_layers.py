import copy

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from latent_cot.engine import dropout_masks
from latent_cot.engine.cpu_attention import attention_with_dropout
from latent_cot.methods import METHODS
from latent_cot.model.adapters import add_adapters
from latent_cot.training import lean_lora
from latent_cot.training.lean_layers import LeanDropout, use_lean_layers
from latent_cot.training.lean_lora import LeanLoraLinear
from tests.helpers import (
    SMALL,
    assert_close,
    assert_same_gradients,
    gradients,
    lora,
    make_backbone,
    make_model,
    make_trainer,
    whole_batch,
)


@pytest.mark.parametrize(
    "options", [{}, {"use_rslora": True}, {"use_dora": True}, {"bias": "all"}, {"lora_dropout": 0.25}]
)
@pytest.mark.parametrize("family", ["gpt2", "llama"])
@pytest.mark.parametrize("many", [1, 2**30])
def test_the_lean_layers_equal_the_stock_ones_under_the_same_masks(family, options, many, monkeypatch):
    monkeypatch.setattr(dropout_masks, "MANY_ELEMENTS", many)
    add_adapters(stock := make_backbone(family, resid_pdrop=0.25).train(), lora(**options))
    use_lean_layers(lean := copy.deepcopy(stock))
    assert sum(type(module) is LeanLoraLinear for module in lean.modules()) == {"gpt2": 8, "llama": 14}[family]
    for layer in [module for module in stock.modules() if type(module) is nn.Dropout and module.p]:
        layer.forward = lambda x: x * dropout_masks.drop(x.detach(), 0.25)[1] / 0.75
    ids, losses = torch.tensor([[5, 6, 7, 8]]), []
    for model in (lean, stock):
        torch.manual_seed(0)
        losses.append(model(ids, labels=ids).loss)
        losses[-1].backward()
    assert_close(*losses)
    assert_same_gradients(gradients(lean), gradients(stock))


def test_dropout_drops_independently_at_its_rate_and_keeps_the_mean():
    torch.manual_seed(0)
    layer, inputs = LeanDropout(0.1), torch.ones(20_001, 31)
    outputs = layer(inputs)
    assert_close((outputs == 0).float().mean(dim=0), torch.full([31], 0.1), rtol=0, atol=0.01)
    assert_close(outputs.T.corrcoef(), torch.eye(31), rtol=0, atol=0.04)
    assert outputs.mean().item() == pytest.approx(1, abs=0.002) and torch.equal(layer.eval()(inputs), inputs)


def test_checkpointing_repeats_the_dropout_masks(tmp_path):
    results = []
    for checkpointing in (False, True):
        trainer = make_trainer(
            tmp_path, make_model(resid_pdrop=0.2, attn_pdrop=0.2), peft_config=lora(lora_dropout=0.2)
        )
        if checkpointing:
            trainer.model.activation_checkpointing_enable()
        trainer.compute_loss(trainer.model.train(), whole_batch(trainer)).backward()
        results.append(gradients(trainer.model))
    assert_same_gradients(*results)


class HostReads(TorchFunctionMode):
    """Records the calls that would make the host wait for a GPU."""

    NAMES = {"item", "tolist", "cpu", "numpy", "nonzero", "unique", "masked_select", "bincount", "repeat_interleave"}
    NAMES |= {"__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        indices = args[1] if name in ("__getitem__", "__setitem__", "index_put") else ()
        indices = indices if isinstance(indices, tuple) else (indices,)
        by_mask = any(torch.is_tensor(index) and index.dtype == torch.bool for index in indices)
        if by_mask or (name in self.NAMES and not (name == "repeat_interleave" and type(args[1]) is int)):
            self.calls.append(name)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("method", METHODS)
def test_a_step_never_reads_from_the_device(tmp_path, method):
    trainer = make_trainer(tmp_path, None, method, peft_config=lora(lora_dropout=0.1), **SMALL.get(method, {}))
    trainer.run_earlier_stages()
    batch = whole_batch(trainer)
    with HostReads() as reads:
        (loss := trainer.compute_loss(trainer.model.train(), batch)).backward()
        assert reads.calls == []
        loss.item()
    assert reads.calls == ["item"]


@pytest.mark.parametrize("rows", [1, 20, 10**6])
def test_a_steps_passes_share_the_adapters_and_give_pefts_gradient_whatever_ran_before(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(lean_lora, "MOST_WAITING_ROWS", rows)
    trainer = make_trainer(tmp_path, make_model("llama"), peft_config=lora())
    loss = trainer.compute_loss(trainer.model.train(), whole_batch(trainer))
    torch.autograd.grad(loss, trainer.model.markers.weight, retain_graph=True)
    loss.backward(retain_graph=True), loss.backward()
    twice = gradients(trainer.model)
    monkeypatch.setattr(LeanLoraLinear, "_is_plain", lambda self: False)
    trainer.model.zero_grad()
    (2 * trainer.compute_loss(trainer.model, whole_batch(trainer))).backward()
    assert_same_gradients(twice, gradients(trainer.model))


@pytest.mark.parametrize("family", ["llama", "qwen3", "gemma", "olmo2"])
def test_a_norm_is_replaced_only_by_what_it_computes(family):
    stock = make_backbone(family).requires_grad_(False)
    for name, parameter in stock.named_parameters():
        parameter += ("norm" in name) * torch.rand_like(parameter)
    use_lean_layers(lean := copy.deepcopy(stock))
    assert ("forward" in vars(lean.model.norm)) == (family != "gemma")
    embeds, probe = torch.randn(1, 5, 32, requires_grad=True), torch.randn(320)
    outputs = [model(inputs_embeds=embeds).logits for model in (lean, stock)]
    assert_close(*outputs)
    assert_close(*(torch.autograd.grad((output @ probe).sum(), embeds) for output in outputs), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("many", [1, 2**30])
def test_attention_with_dropout_has_the_gradient_of_what_it_computes(many, monkeypatch):
    def attend(*qkv):
        torch.manual_seed(0)
        return attention_with_dropout(*qkv, torch.zeros(1, 3, 3).double(), 0.25, 0.5)

    monkeypatch.setattr(dropout_masks, "MANY_ELEMENTS", many)
    assert torch.autograd.gradcheck(attend, [torch.randn(2, 3, 2).double().requires_grad_() for _ in range(3)])
