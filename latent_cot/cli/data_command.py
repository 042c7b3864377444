"""`latent-cot data`: print examples as the trainer reads them, as JSON Lines."""

import json
import sys
from collections.abc import Sequence

from ..recipes.arguments import DataArguments, data_options
from .options import CommandParser, at_least

# Even to print a few rows, enough are read to judge the columns as training will.
LEAST_READ = 1000


def build_parser() -> CommandParser:
    """The command's arguments."""
    parser = CommandParser("data")
    parser.add_argument("source", help="A file, a folder, a Hub id or a benchmark's name.")
    parser.add_argument("--split", help="By default train, or the only one.")
    parser.add_argument("--max_samples", type=at_least(1), help="Print the first rows only.")
    parser.add_argument("--summary", action="store_true", help="Say which column went where, and how long rows are.")
    parser.add_fields(DataArguments)
    return parser


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    options = build_parser().read(argv)

    from ..data.data_summary import summarise
    from ..data.loading import read_examples

    limit = options.max_samples and max(options.max_samples, LEAST_READ)
    examples, notes = read_examples(options.source, options.split, limit, **data_options(options))
    examples = examples.take(min(options.max_samples or len(examples), len(examples)))
    if options.summary:
        return print(summarise(examples, notes))
    # Escapes keep the output valid where the terminal is not UTF-8.
    escaped = (sys.stdout.encoding or "").lower() != "utf-8"
    for example in examples:
        print(json.dumps(example, ensure_ascii=escaped))
