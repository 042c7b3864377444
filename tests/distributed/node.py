"""One of two nodes, in a folder of its own: `node.py BACKBONE SHARED_FOLDER`. It writes what it saw to `seen.json`.

The last case kills the second node's rank. The launchers then start both again, and only that case is resumed.
"""

import gc
import json
import os
import shutil
import signal
import sys
from pathlib import Path

from transformers import TrainerCallback
from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from latent_cot import LatentCoTError
from tests.distributed.worker import EVALUATION, ROWS, Stop
from tests.helpers import ROOT, lora, make_trainer

SETTINGS = {
    **{"max_steps": 4, "per_device_train_batch_size": 2, "effective_batch_size": 8, "num_latents": 2},
    **{"learning_rate": 1e-3, "adam_epsilon": 1e-4, "warmup_steps": 0, "train_sampling_strategy": "sequential"},
    **{"logging_steps": 1, "save_strategy": "steps", "save_steps": 2, "max_new_tokens": 6},
}
SEEN = Path("seen.json")
IS_SECOND = Path.cwd().name == "second"


class Die(TrainerCallback):
    def on_step_end(self, args, state, control, **kwargs):
        if state.global_step == 3 and IS_SECOND:
            os.kill(os.getpid(), signal.SIGKILL)


def attempt(name, folder, resume=False, rows=ROWS, callbacks=(), **settings):
    """Train, evaluate and export, and note the losses or the refusal."""
    gc.collect()
    gc.freeze()
    os.environ.pop("ACCELERATE_USE_DEEPSPEED", None)
    unset_hf_deepspeed_config()
    settings = SETTINGS | {"save_on_each_node": True} | settings
    trainer = make_trainer(folder, sys.argv[1], "pmps", rows, lora(), {"callbacks": list(callbacks)}, **settings)
    try:
        trainer.train(resume)
        result = {"losses": [line["loss"] for line in trainer.state.log_history if "loss" in line]}
        if not callbacks:
            result["eval_loss"] = trainer.evaluate(EVALUATION)["eval_loss"]
            trainer.save_model()
    except LatentCoTError as error:
        result = {"error": str(error), "step": trainer.state.global_step}
    earlier = json.loads(SEEN.read_text()) if SEEN.exists() else {}
    SEEN.write_text(json.dumps(earlier | {name: result}))


def before_the_restart():
    shared = Path(sys.argv[2])
    attempt("shared", shared / "run", save_on_each_node=False)
    attempt("shared but each saves", shared / "refused")
    attempt("separate but one saves", "refused", save_on_each_node=False)
    attempt("other data", "refused", rows=ROWS[IS_SECOND:])
    attempt("other settings", "refused", save_steps=2 + IS_SECOND)

    zero = {"deepspeed": str(ROOT / "examples/deepspeed/zero3.json")}
    for name, settings in {"fsdp": {"fsdp": True}, "zero3": zero}.items():
        attempt(name, name, callbacks=[Stop()], **settings)
        attempt(name, name, resume=True, **settings)

    # As if the second node had died before it named its last checkpoint.
    if IS_SECOND:
        shutil.rmtree("fsdp/checkpoint-4")
    attempt("one behind", "fsdp", resume=True)
    attempt("other checkpoints", "fsdp", resume=f"fsdp/checkpoint-{2 + 2 * IS_SECOND}")
    if IS_SECOND:
        shutil.rmtree("zero3")
    attempt("lost disk", "zero3", resume=True, **zero)

    attempt("killed", "killed", callbacks=[Die()])
    sys.exit(1)


if __name__ == "__main__":
    if SEEN.exists():
        attempt("restarted", "killed", resume=True)
    else:
        before_the_restart()
