"""The public names, arguments and flags of the installed package. `python -m tests.released.surface` prints them."""

import dataclasses
import inspect
import json
from importlib import import_module
from unittest import mock

from transformers import Trainer, TrainingArguments

from latent_cot.cli import COMMANDS, main
from latent_cot.cli.options import CommandParser

# What the docs and the examples import, beside the package's own names.
IMPORTED = {
    "latent_cot.cli": ["clear_errors", "main"],
    "latent_cot.evaluation.metric": ["AnswerAccuracy"],
    "latent_cot.recipes.dry_run": ["dry_run"],
    "latent_cot.recipes.recipe": ["Recipe"],
}
TRAINER_METHODS = {name for name in dir(Trainer) if not name.startswith("_")} | {
    *("batch_layout", "build_module", "inference_settings", "plan_batch", "report", "self_distillation", "text_format"),
}


def arguments(function):
    """Each argument's name, after `*` if it is keyword-only, and with its default if it has one."""
    words = []
    for name, each in inspect.signature(function).parameters.items():
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            default = "" if each.default is each.empty else f"={each.default!r}"
            words.append("*" * (each.kind == each.KEYWORD_ONLY) + name + default)
    return words


def members(name, value):
    if inspect.isfunction(value):
        return {name: arguments(value)}
    found = {name: []}
    if dataclasses.is_dataclass(value):
        stock = {item.name: item.default for item in dataclasses.fields(TrainingArguments)}
        own = [item for item in dataclasses.fields(value) if stock.get(item.name, ...) != item.default]
        inherited = set() if issubclass(value, TrainingArguments) else set(dir(value.__mro__[1]))
        found[name] = [
            f"*{item.name}" + ("" if item.default is dataclasses.MISSING else f"={item.default!r}")
            for item in own
            if item.name not in inherited
        ]
    for key, member in inspect.getmembers(value, callable):
        ours = getattr(member, "__module__", None) or ""
        public = key in TRAINER_METHODS if issubclass(value, Trainer) else not key.startswith("_")
        constructor = key == "__init__" and not dataclasses.is_dataclass(value)
        if ours.startswith("latent_cot") and inspect.isroutine(member) and (public or constructor):
            found[f"{name}.{key}"] = arguments(member)
    return found


class Parsed(Exception):
    pass


def flags(command):
    def stop(parser, *args, **kwargs):
        raise Parsed(parser.flags)

    with mock.patch.multiple(CommandParser, read=stop, parse_known_args=stop, print_help=stop):
        try:
            main([command])
        except Parsed as parsed:
            return [f"*{flag}" for flag in parsed.args[0]]


def surface():
    modules = {f"latent_cot{name}": None for name in ("", ".analysis", ".losses")} | IMPORTED
    found = {f"latent-cot {command}": flags(command) for command in COMMANDS if command != "lm-eval"}
    for module, names in modules.items():
        for name in names or import_module(module).__all__:
            found |= members(f"{module}.{name}", getattr(import_module(module), name))
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(words)}" for name, words in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
