"""`transformers serve` with the library's classes, so that any export runs today's code and none of its own.

The server's worker processes import this module again, which is why the set-up is not under `__main__`.
"""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from huggingface_hub.constants import HF_HUB_CACHE
from transformers import GenerationConfig

from ..model.generation_config import config_for_tools

_read = GenerationConfig.from_pretrained


def _read_for_tools(*args: Any, **kwargs: Any) -> Any:
    """An older export may hold its backbone's sampling settings, which the server would ask for in every request."""
    found = _read(*args, **kwargs)
    return (config_for_tools(found[0]), found[1]) if isinstance(found, tuple) else config_for_tools(found)


if __name__ in ("__main__", "__mp_main__"):
    GenerationConfig.from_pretrained = _read_for_tools

if __name__ == "__main__":
    # Not its `main`, which asks PyPI for news first.
    from transformers.cli.transformers import app

    # Older versions cannot list their models without this folder.
    with suppress(OSError):
        Path(HF_HUB_CACHE).mkdir(parents=True, exist_ok=True)
    app(["serve", *sys.argv[1:]])
