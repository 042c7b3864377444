"""From whatever people have to `question`, `steps` and `answer`, and from those to token ids."""

from .encoding import Encoder, Row, TextFormat
from .loading import load_examples

__all__ = ["Encoder", "Row", "TextFormat", "load_examples"]
