"""No-CoT: fine-tuning on `Q A`. It shows what a model can answer without any reasoning step."""

from dataclasses import dataclass

from ..data import TextFormat
from .cot_sft import CoTSFTConfig, CoTSFTTrainer


@dataclass
class NoCoTConfig(CoTSFTConfig):
    """The settings of [`NoCoTTrainer`]. It adds none to the shared ones."""


class NoCoTTrainer(CoTSFTTrainer):
    """Trains with `L = CE(A)`, and needs no chains. See [`LatentCoTTrainer`] for the arguments."""

    method = "no_cot"
    config_class = NoCoTConfig
    default_max_new_tokens = 64

    def text_format(self) -> TextFormat:
        return TextFormat(has_chain=False)
