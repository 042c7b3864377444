"""Two real launchers on loopback, each with a folder and a data cache of its own."""

import json
import os
import socket
import subprocess
import sys

import pytest

from latent_cot import load_model
from tests.distributed.node import SETTINGS
from tests.distributed.worker import ROWS
from tests.helpers import ROOT, assert_close, lora, make_trainer

pytest.importorskip("deepspeed")
pytestmark = pytest.mark.xdist_group("two_nodes")
NODES = ("first", "second")


def launch(folder, backbone, port):
    folder.mkdir()
    command = [sys.executable, "-m", "torch.distributed.run", "--nnodes", 2, "--max-restarts", 3]
    command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", f"127.0.0.1:{port}", "--local-addr", "127.0.0.1"]
    command += ["--rdzv-conf", f"is_host={folder.name == 'first'}"]
    command += ["-m", "tests.distributed.node", backbone, folder.parent / "shared"]
    env = os.environ | {"HF_HOME": str(folder / "cache"), "CUDA_VISIBLE_DEVICES": ""}
    env["PYTHONPATH"] += f"{os.pathsep}{ROOT}"
    # Otherwise restarted ranks find each other's old addresses in the launcher's store.
    env["TORCH_DISABLE_SHARE_RDZV_TCP_STORE"] = "1"
    env["PATH"] = f"{os.path.dirname(sys.executable)}{os.pathsep}{env['PATH']}"
    with (folder / "log").open("w") as log:
        return subprocess.Popen(list(map(str, command)), cwd=folder, env=env, stdout=log, stderr=log)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, backbone_dir):
    folder = tmp_path_factory.mktemp("nodes")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launchers = [launch(folder / node, backbone_dir, port) for node in NODES]
    try:
        for node, launcher in zip(NODES, launchers, strict=True):
            assert launcher.wait(300) == 0, (folder / node / "log").read_text()[-5000:]
    finally:
        for launcher in launchers:
            launcher.terminate()
    return folder


@pytest.fixture(scope="module")
def alone(tmp_path_factory, backbone_dir):
    """The same run in one process."""
    trainer = make_trainer(tmp_path_factory.mktemp("alone"), str(backbone_dir), "pmps", ROWS, lora(), **SETTINGS)
    trainer.train()
    trainer.save_model()
    return trainer


def seen(folder, node, case):
    return json.loads((folder / node / "seen.json").read_text())[case]


@pytest.mark.parametrize("case", ["shared", "fsdp", "zero3", "one behind", "restarted"])
def test_one_global_batch_gives_the_losses_of_one_process(folder, alone, case):
    expected = [line["loss"] for line in alone.state.log_history if "loss" in line]
    first, second = (seen(folder, node, case) for node in NODES)
    assert first == second and first["losses"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("run", ["shared/run", "first/killed", "second/killed", "second/fsdp", "first/zero3"])
def test_every_disk_has_the_whole_export(folder, alone, run):
    expected = load_model(alone.args.output_dir).state_dict()
    assert_close(load_model(folder / run).state_dict(), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("shared but each saves", "Leave save_on_each_node out"),
        ("separate but one saves", "or set save_on_each_node"),
        ("other data", "disagree about training data"),
        ("other settings", "disagree about save_steps"),
        ("other checkpoints", "disagree about the checkpoint"),
        ("lost disk", "No checkpoint is on every node's disk"),
    ],
)
def test_ranks_that_disagree_are_all_stopped_before_the_first_step(folder, case, words):
    for node in NODES:
        assert words in seen(folder, node, case)["error"] and seen(folder, node, case)["step"] == 0


def test_a_node_whose_partner_is_killed_says_so(folder):
    error = seen(folder, "first", "killed")["error"]
    assert error.startswith("Lost contact with another rank") and "checkpoint-2 is intact" in error
