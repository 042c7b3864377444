"""`latent-cot data`."""

import json
import sys
from collections.abc import Sequence

from ..recipes.arguments import DataArguments, data_options
from .options import CommandParser, at_least


def run(argv: Sequence[str]) -> None:
    parser = CommandParser("data")
    parser.add_argument("source", help="A file, a folder, a Hub id or a benchmark's name.")
    parser.add_argument("--split", help="By default train, or the only one.")
    parser.add_argument("--max_samples", type=at_least(1), help="Print the first rows only.")
    parser.add_fields(DataArguments)
    options = parser.read(argv)

    from ..data import load_examples

    examples = load_examples(options.source, options.split, **data_options(options))
    # Escapes keep the output valid where the terminal is not UTF-8.
    escaped = (sys.stdout.encoding or "").lower() != "utf-8"
    for example in examples.take(min(options.max_samples or len(examples), len(examples))):
        print(json.dumps(example, ensure_ascii=escaped))
