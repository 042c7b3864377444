"""What the model's config records of its training, from which the card is written."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..files import versions
from ..model import LatentCoTForCausalLM
from ..model.card import licence_in
from ..portable.modeling_latent_cot import CARD
from .config import LatentCoTTrainingConfig
from .resuming import Change

SETTINGS = ("learning_rate", "lr_scheduler_type", "warmup_steps", "weight_decay", "bf16", "seed")
# The names that the stock `push_to_hub` and `create_model_card` take, with the card's own.
CARD_FIELDS = {"finetuned_from": "base_model", "dataset_tags": "datasets", "tasks": "pipeline_tag"}
NOT_IN_CARD = ("model_name", "dataset", "dataset_args")


def card_metadata(options: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `push_to_hub` as the card's metadata."""
    given = {CARD_FIELDS.get(name, name): value for name, value in options.items() if value and name not in NOT_IN_CARD}
    return given | ({"pipeline_tag": given["pipeline_tag"][0]} if isinstance(given.get("pipeline_tag"), list) else {})


def lineage(model: LatentCoTForCausalLM) -> dict[str, Any]:
    """The base model and its licence. A local model of an earlier stage hands its own on."""
    origin, earlier = model.origin, model.config.training_record or {}
    licence = licence_in(model.documents.get(CARD, b"").decode(errors="replace")) or earlier.get("license", {})
    if not licence and any(name.startswith("LICENSE") for name in model.documents):
        licence = {"license": "other"}
    name = origin.name if origin.on_hub else earlier.get("base_model") or Path(origin.name).name
    return {
        "base_model": name,
        "base_model_on_hub": origin.on_hub or earlier.get("base_model_on_hub", False),
        "license": licence,
    }


def _without_path(name: str, value: Any) -> Any:
    return (
        Path(value).name if name.endswith("_or_path") and (Path(value).is_absolute() or Path(value).exists()) else value
    )


@dataclass
class Record:
    """`about` holds the lineage and the data. `results` has each data set's latest, with the step of its weights."""

    about: dict[str, Any]
    changes: list[Change] = field(default_factory=list)
    results: dict[tuple[str, str], tuple[int, dict[str, Any]]] = field(default_factory=dict)

    def write_into(self, model: LatentCoTForCausalLM, args: LatentCoTTrainingConfig, step: int) -> None:
        """Bring the model's `training_record` up to date."""
        values = args.to_dict()
        names = [name for name in [*args.own_fields(), *SETTINGS] if values[name] is not None]
        settings = {name: _without_path(name, values[name]) for name in names}
        settings |= {"effective_batch_size": args.examples_per_step, "steps": step}
        for adapters in getattr(model.backbone, "peft_config", {}).values():
            lora = ("r", "lora_alpha", "lora_dropout")
            settings |= {f"lora_{key.removeprefix('lora_')}": getattr(adapters, key, None) for key in lora}
        model.config.training_record = self.about | {
            "settings": settings,
            "changes": self.changes,
            "results": [result for measured, result in self.results.values() if measured == step],
            "versions": versions(),
        }
