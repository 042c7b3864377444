"""How every figure is made and saved. No pyplot, so no window opens and no global state changes."""

import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.text import Text

# Told apart with any common kind of colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def new_figure(width: float, height: float, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure of that many inches, and its panels in reading order. `options` go to `subplots`."""
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(squeeze=False, **options).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def save_figure(figure: Figure, stem: Path) -> Path:
    """Write `stem.png` and `stem.pdf`, and return the first. Text stays text, even with `$` in it."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    stem.parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        # A token in a script that the font lacks is drawn as a box.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(f"{stem}.pdf")
        figure.savefig(f"{stem}.png", dpi=160)
    return Path(f"{stem}.png")
