"""Docstrings refer to names as transformers' do, in brackets, which Markdown would take for broken links."""

import re

import griffe


class PlainReferences(griffe.Extension):
    """Takes the brackets away."""

    def on_instance(self, *, obj: griffe.Object, **kwargs: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"\[(`[\w.]+`)\]", r"\1", obj.docstring.value)
