"""One file for each method: its config, its training-only heads and its trainer."""

from ..training import LatentCoTTrainer
from .coconut import CoconutConfig, CoconutTrainer
from .codi import CODIConfig, CODITrainer
from .colar import CoLaRConfig, CoLaRTrainer
from .colar_grpo import CoLaRGRPOConfig, CoLaRGRPOTrainer
from .cot_sft import CoTSFTConfig, CoTSFTTrainer
from .latent_sft import LatentSFTConfig, LatentSFTTrainer
from .lotus import LOTUSConfig, LOTUSTrainer
from .mux import MUXConfig, MUXTrainer
from .no_cot import NoCoTConfig, NoCoTTrainer
from .pccot import PCCoTConfig, PCCoTTrainer
from .pmps import PMPSConfig, PMPSTrainer
from .sim_cot import SIMCoTConfig, SIMCoTTrainer

METHODS: dict[str, type[LatentCoTTrainer]] = {
    "pmps": PMPSTrainer,
    "codi": CODITrainer,
    "sim_cot": SIMCoTTrainer,
    "pccot": PCCoTTrainer,
    "mux": MUXTrainer,
    "coconut": CoconutTrainer,
    "lotus": LOTUSTrainer,
    "colar": CoLaRTrainer,
    "colar_grpo": CoLaRGRPOTrainer,
    "latent_sft": LatentSFTTrainer,
    "cot_sft": CoTSFTTrainer,
    "no_cot": NoCoTTrainer,
}

__all__ = [
    "METHODS",
    "CODIConfig",
    "CODITrainer",
    "CoLaRConfig",
    "CoLaRGRPOConfig",
    "CoLaRGRPOTrainer",
    "CoLaRTrainer",
    "CoTSFTConfig",
    "CoTSFTTrainer",
    "CoconutConfig",
    "CoconutTrainer",
    "LOTUSConfig",
    "LOTUSTrainer",
    "LatentSFTConfig",
    "LatentSFTTrainer",
    "MUXConfig",
    "MUXTrainer",
    "NoCoTConfig",
    "NoCoTTrainer",
    "PCCoTConfig",
    "PCCoTTrainer",
    "PMPSConfig",
    "PMPSTrainer",
    "SIMCoTConfig",
    "SIMCoTTrainer",
]
