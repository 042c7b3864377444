"""`latent-cot lm-eval`: run lm-evaluation-harness, with its own arguments, on a model's latents."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec

from ..errors import LatentCoTError


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    if not find_spec("lm_eval"):
        raise LatentCoTError("lm-evaluation-harness is missing. Run `pip install 'latent-cot[lm-eval]'`.")
    words = list(argv)
    flags = {word.partition("=")[0] for word in words}
    runs = bool(words) and (words[0] == "run" or words[0].startswith("-"))
    if runs and not flags & {"--model", "-M", "--help", "-h"}:
        words += ["--model", "latent_cot"]

    from lm_eval.__main__ import cli_evaluate

    import_module("..serving.harness", __package__)
    own = sys.argv
    sys.argv = ["latent-cot lm-eval", *words]
    try:
        cli_evaluate()
    finally:
        sys.argv = own
