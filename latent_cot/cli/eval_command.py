"""`latent-cot eval`."""

from collections.abc import Sequence
from pathlib import Path

from ..recipes.arguments import DataArguments, data_options
from .options import CommandParser, at_least, keep_results, open_model


def run(argv: Sequence[str]) -> None:
    parser = CommandParser("eval")
    parser.add_argument("model", help="An export, a Hub id, or a training checkpoint.")
    parser.add_argument("--datasets", nargs="+", required=True, help="Files, folders, Hub ids or benchmarks' names.")
    parser.add_argument("--output_dir", help="Gets predictions.jsonl and eval_results.json. Default: none are kept.")
    parser.add_argument("--overwrite_output_dir", action="store_true", help="Replace results that are there.")
    parser.add_argument("--split", help="By default test, or the only one.")
    parser.add_argument("--batch_size", type=at_least(1), default=32, help="Default: 32.")
    parser.add_argument("--max_samples", type=at_least(1), help="Score the first rows only.")
    parser.add_decoding_options()
    parser.add_model_options()
    parser.add_fields(DataArguments)
    options = parser.read(argv)
    keep_results(options, "eval_results.json")

    from tempfile import TemporaryDirectory

    from ..data.loading import load_test_examples
    from ..data.overlap import warn_of_overlap
    from ..evaluation.results import results_table, score
    from ..storage import Run

    datasets = {
        name: load_test_examples(name, options.split, options.max_samples, **data_options(options))
        for name in options.datasets
    }
    model, trained = open_model(options.model, options), Run(options.model).trained_questions()
    for name, examples in datasets.items():
        warn_of_overlap(trained, examples, name)
    decoding = {name: getattr(options, name) for name in ("mode", "num_latents", "max_new_tokens", "batch_size")}
    with TemporaryDirectory() as scratch:
        results = score(model, model.tokenizer, datasets, Path(options.output_dir or scratch), options.seed, **decoding)
    print(results_table(results))
