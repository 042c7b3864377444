import os

import pytest

from latent_cot import LatentCoTError, PMPSConfig
from tests.helpers import make_trainer


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ.copy())


def test_a_launchers_config_and_the_arguments_ask_for_the_same(tmp_path):
    settings = {"reshard_after_forward": False, "activation_checkpointing": True}
    given = PMPSConfig(str(tmp_path), fsdp=True, fsdp_config=settings)
    os.environ.update(ACCELERATE_USE_FSDP="true", **{f"FSDP_{name.upper()}": str(on) for name, on in settings.items()})
    for args in (given, PMPSConfig(str(tmp_path)), PMPSConfig(str(tmp_path))):
        assert args.use_fsdp and args.gather_once and args.activation_checkpointing and not args.fsdp
    assert "ACCELERATE_USE_FSDP" not in os.environ


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"fsdp_config": {"version": 1}}, "FSDP1"),
        ({"fsdp": "hybrid_shard"}, "FSDP1"),
        ({"fsdp_config": {"cpu_offload": True}}, "cpu_offload"),
        ({"fsdp": False, "fsdp_config": {"version": 2}}, "no effect"),
        ({"optim": "adafactor"}, "not supported with FSDP"),
        ({}, "needs a launcher"),
    ],
)
def test_what_fsdp_cannot_do_is_refused(tmp_path, settings, words):
    with pytest.raises(LatentCoTError, match=words):
        make_trainer(tmp_path, **{"fsdp": True} | settings)
