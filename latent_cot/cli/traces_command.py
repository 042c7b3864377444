"""`latent-cot traces`: sample chains for questions that have only answers."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from ..errors import LatentCoTError
from ..recipes.arguments import DataArguments, data_options
from ..traces.replies import Sampling, Teacher
from .options import DTYPES, CommandParser, at_least, find_device

MORE = """The key of an endpoint is read from $OPENAI_API_KEY, and never stored. Every sample is kept in
OUTPUT.samples, so the same command again goes on where it stopped."""


def build_parser() -> CommandParser:
    """The command's arguments."""
    parser = CommandParser("traces", epilog=MORE)
    add = parser.add_argument
    add("source", help="Questions and answers: a file, a folder, a Hub id or a benchmark's name.")
    add("--model", required=True, help="The teacher: a Hub id or a folder, or with --base_url its name there.")
    add("--output", required=True, type=Path, help="The JSON Lines file to write, which `train` reads.")
    add("--base_url", help="An OpenAI-compatible endpoint, such as http://127.0.0.1:8000/v1.")
    add("--split", help="By default train, or the only one.")
    add("--max_samples", type=at_least(1), help="Take the first questions only.")
    add("--num_samples", type=at_least(1), default=4, help="Replies for each question. Default: 4.")
    add("--instruction", default=Sampling.instruction, help="Follows each question. Default: %(default)r.")
    add("--temperature", type=float, default=Sampling.temperature, help="Default: %(default)s.")
    add("--top_p", type=float, default=Sampling.top_p, help="Default: %(default)s.")
    add("--max_new_tokens", type=at_least(1), default=Sampling.max_new_tokens, help="Default: %(default)s.")
    add("--max_length", type=at_least(1), default=1024, help="Longer examples are counted. Default: 1024, as in train.")
    add("--concurrency", type=at_least(1), default=8, help="An endpoint's requests at one time. Default: 8.")
    add("--tries", type=at_least(1), default=10, help="For each of an endpoint's requests. Default: 10.")
    add("--timeout", type=at_least(1), default=3600, help="Seconds for one of an endpoint's replies. Default: 3600.")
    add("--batch_size", type=at_least(1), default=8, help="A local model's samples at one time. Default: 8.")
    add("--device", help="A local model's. By default, the accelerator if there is one.")
    add("--dtype", choices=DTYPES, help="A local model's. By default its own, and float32 on a CPU.")
    add("--seed", type=at_least(0), default=0, help="For a local model. Default: 0.")
    parser.add_fields(DataArguments)
    return parser


def _teacher(options: Namespace, sampling: Sampling) -> Teacher:
    if options.base_url is not None:
        from ..traces.endpoint import EndpointTeacher, Patience

        patience = Patience(options.concurrency, options.tries, options.timeout)
        return EndpointTeacher(options.base_url, options.model, sampling, patience)

    from ..traces.local import LocalTeacher

    device = find_device(options.device)
    return LocalTeacher.load(options.model, options.dtype, device, sampling, options.batch_size, options.seed)


def run(argv: Sequence[str]) -> None:
    """Run the command with the words that follow its name."""
    options = build_parser().read(argv)
    sampling = Sampling(options.instruction, options.temperature, options.top_p, options.max_new_tokens)

    from ..data import load_examples
    from ..traces.collecting import sample_missing, write_traces
    from ..traces.sample_log import open_log

    examples = load_examples(options.source, options.split, **data_options(options))
    examples = examples.take(min(options.max_samples or len(examples), len(examples)))
    with open_log(options.output, {"model": options.model, **asdict(sampling)}) as log:
        error = sample_missing(examples, options.num_samples, log, partial(_teacher, options, sampling))
        if not log.offsets:
            raise LatentCoTError(f"No request got a reply ({error}). Check the endpoint and --max_new_tokens.")
        tally = write_traces(examples, options.num_samples, log, options.output, options.max_length)
    print(tally.report(options.output))
    if error:
        raise LatentCoTError(f"Some samples are missing ({error}). Run the same command again to get them.")
    if not tally.solved:
        raise LatentCoTError(f"No question was solved. Read the replies in {log.path}, and check the answer column.")
