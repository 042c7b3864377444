"""From whatever people have to token ids, in stages.

    sources.py, builtin/    a name, a path or an object is found
    formats/                a file becomes records
    parsing/                a record becomes `question`, `steps` and `answer`
    encoding/               those become token ids

`loading.py` runs the first three.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .loading import load_examples
from .sources import DataSource

if TYPE_CHECKING:
    from .encoding.encoder import Encoder, Row, TextFormat

__all__ = ["DataSource", "Encoder", "Row", "TextFormat", "load_examples"]


def __getattr__(name: str) -> type:
    """Encoding imports the model's code, and with it torch, for which reading a file should not wait."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".encoding.encoder", __name__), name)
