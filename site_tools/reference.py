"""The pages that are written from the code: its names, its settings and its commands. And the notebook as a page."""

import argparse
import json
from dataclasses import Field, fields
from importlib import import_module
from pathlib import Path

from transformers import TrainingArguments

import latent_cot
from latent_cot.cli import COMMANDS
from latent_cot.methods import METHODS
from latent_cot.training import LatentCoTTrainer, LatentCoTTrainingConfig

# Of the classes that inherit hundreds of members, those that are ours to explain.
MEMBERS = {
    "LatentCoTForCausalLM": [
        *("from_backbone", "from_pretrained", "generate_latent", "generate", "build_prompts"),
        *("add_adapter", "resize_token_embeddings", "save_pretrained"),
    ],
    "LatentCoTTrainer": [
        *("train", "save_model", "push_to_hub", "create_model_card", "text_format", "inference_settings"),
        *("batch_layout", "plan_batch", "build_module", "report"),
    ],
}


def _escaped(text: str) -> str:
    """Text that Markdown must not read as a tag or a link."""
    for sign, entity in {"<": "&lt;", "[": "&#91;", "\\": "&#92;", "\n": " "}.items():
        text = text.replace(sign, entity)
    return text


def _entry(value: type) -> str:
    """What makes mkdocstrings describe a class or a function."""
    members = MEMBERS.get(value.__name__, False)
    options = {"members": members, "inherited_members": bool(members)}
    return f"::: {value.__module__}.{value.__name__}\n    options: {json.dumps(options)}"


def python_page() -> str:
    """Every exported name but the trainers' configs, which have a page of their own."""
    trainers = [LatentCoTTrainer, *METHODS.values()]
    elsewhere = {*trainers, *(trainer.config_class for trainer in METHODS.values())}
    exported = [getattr(latent_cot, name) for name in latent_cot.__all__]
    sections = {
        "Models and data": sorted(
            set(exported) - elsewhere, key=lambda value: (value.__name__ not in MEMBERS, value.__name__)
        ),
        "Trainers": trainers,
        "Losses": [getattr(latent_cot.losses, name) for name in latent_cot.losses.__all__],
        "Analysis": [getattr(latent_cot.analysis, name) for name in latent_cot.analysis.__all__],
    }
    parts = [
        "# Python",
        "Import these from `latent_cot`, and the last two groups from `latent_cot.losses` and `latent_cot.analysis`. "
        "`LatentCoTTrainer` stands for what all trainers share, and is not itself imported. "
        "Their configs are under [Settings](settings.md).",
    ]
    for title, values in sections.items():
        parts += [f"## {title}", *map(_entry, values)]
    return "\n\n".join(parts)


def _settings_list(config: type, base: type) -> str:
    """The fields that a config adds to its base, or gives another default."""
    inherited = {item.name: item.default for item in fields(base)}

    def entry(item: Field) -> str:
        allowed = f" It must be {item.metadata['metavar']}." if "metavar" in item.metadata else ""
        return f"- **`{item.name}`** = `{item.default!r}`. {_escaped(item.metadata.get('help', '') + allowed)}"

    own = [item for item in fields(config) if inherited.get(item.name, ...) != item.default]
    return "\n".join(map(entry, own)) or "It has none of its own."


def settings_page() -> str:
    """What each method's config takes."""
    parts = [
        "# Settings",
        "Each is an argument of the method's config, a key of a recipe, and a flag of `latent-cot train`. So are the "
        "other fields of transformers' `TrainingArguments`.",
        "## All methods",
        _settings_list(LatentCoTTrainingConfig, TrainingArguments),
    ]
    for name, trainer in METHODS.items():
        config = trainer.config_class
        parts += [f"## {config.__name__}", f"For `--method {name}`.", _settings_list(config, LatentCoTTrainingConfig)]
    return "\n\n".join(parts)


def _command_section(name: str) -> str:
    module = import_module(f"latent_cot.cli.{name.replace('-', '_')}_command")
    parts = [f"## {name}", _escaped(COMMANDS[name])]
    # lm-eval's arguments are the harness's own.
    if hasattr(module, "build_parser"):
        parser = module.build_parser()
        parser.formatter_class = lambda prog: argparse.HelpFormatter(prog, max_help_position=30, width=84)
        parser.description = None
        parts.append(f"```text\n{parser.format_help()}```")
    return "\n\n".join(parts)


def commands_page() -> str:
    """Each command's `--help`."""
    introduction = "Bad input gives one line and exit status 2. `LATENT_COT_DEBUG=1` adds the traceback."
    return "\n\n".join(["# Commands", introduction, *map(_command_section, COMMANDS)])


def pages() -> dict[str, str]:
    """The reference, by file name."""
    return {"python.md": python_page(), "settings.md": settings_page(), "commands.md": commands_page()}


def notebook_page(path: Path) -> str:
    """A notebook's cells, with the text that they printed when it was saved."""
    parts = []
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        printed = "".join("".join(output.get("text", [])) for output in cell.get("outputs", []))
        if printed.strip():
            parts.append(f"```text\n{printed.rstrip()}\n```")
    return "\n\n".join(parts)
