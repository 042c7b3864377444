"""From whatever people have to token ids, in stages.

    sources.py, builtin/    a name, a path or an object is found
    formats/                a file becomes records
    parsing/                a record becomes `question`, `steps` and `answer`
    encoding/               those become token ids

`loading.py` runs the first three.
"""

from .encoding.encoder import Encoder, Row, TextFormat
from .loading import load_examples
from .sources import DataSource

__all__ = ["DataSource", "Encoder", "Row", "TextFormat", "load_examples"]
