import copy

import pytest
import torch
from peft.tuners.lora import Linear
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from latent_cot.methods import METHODS
from latent_cot.training.lean_lora import LeanLoraLinear
from latent_cot.training.lora import add_adapters
from tests.helpers import SMALL, assert_same_gradients, gradients, lora, make_backbone, make_trainer, whole_batch


@pytest.mark.parametrize("options", [{}, {"use_rslora": True}, {"use_dora": True}])
@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_the_lean_lora_layer_equals_pefts(family, options):
    add_adapters(lean := make_backbone(family), lora(**options))
    stock, ids = copy.deepcopy(lean), torch.tensor([[5, 6, 7, 8]])
    layers = [module for module in stock.modules() if type(module) is LeanLoraLinear]
    for layer in layers:
        layer.__class__ = Linear
    for model in (lean, stock):
        model(ids, labels=ids).loss.backward()
    assert len(layers) == {"gpt2": 8, "llama": 14}[family]
    assert_close(lean(ids).logits, stock(ids).logits)
    assert_same_gradients(gradients(lean), gradients(stock))


def test_lora_dropout_drops_independently_at_its_rate_and_keeps_the_mean():
    add_adapters(backbone := make_backbone("llama"), lora(lora_dropout=0.1))
    layer, seen = backbone.model.layers[0].mlp.up_proj, []
    layer.lora_A["default"].register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    inputs = torch.ones(20_001, 32)
    assert_close(layer.train()(inputs).mean(dim=0), layer.eval()(inputs)[0], rtol=0, atol=0.01)
    assert_close(seen[0].mean(dim=0), torch.full([32], 0.9), rtol=0, atol=0.01)
    assert_close(seen[0].T.corrcoef(), torch.eye(32), rtol=0, atol=0.04)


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
