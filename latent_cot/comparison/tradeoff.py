"""Accuracy against what an answer costs, and which variant to ship."""

from pathlib import Path
from statistics import fmean

from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from ..analysis.plotting import COLOURS, new_figure, save_figure
from ..files import JSONObject
from .runner import Result

Variants = dict[str, JSONObject]
MARKERS = "os^D"
COSTS = {"length": "Positions: latents and tokens", "passes": "Sequential passes"}


def passes_of(run: Result) -> float:
    """The backbone's passes, one after another, for a whole answer with any written chain."""
    if "passes" in run:
        return run["passes"]
    # Earlier releases did not store it, nor the forced tokens, which then count as written.
    thinking = run["latents"] if run.get("num_iterations") is None else run["num_iterations"]
    return thinking + run["length"] - run["latents"]


def _interval(result: JSONObject) -> list[float]:
    """The seeds answer the same questions, so their 95% intervals are averaged and not pooled."""
    return [fmean(run["interval"][end] for run in result["runs"]) for end in (0, 1)]


def recommendation(variants: Variants, accuracy_loss: float) -> str:
    """The variant with the fewest passes among those within `accuracy_loss` points of the most accurate."""
    best_name = max(variants, key=lambda name: (variants[name]["accuracy"], -variants[name]["passes"]))
    best = variants[best_name]
    # Less a rounding error, so that a loss of exactly so many points is allowed.
    floor = best["accuracy"] - accuracy_loss / 100 - 1e-9
    name = min(
        (name for name in variants if variants[name]["accuracy"] >= floor),
        key=lambda name: (variants[name]["passes"], -variants[name]["accuracy"]),
    )

    def figures(result: JSONObject) -> str:
        return f"{result['accuracy']:.1%} in {result['passes']:.1f} passes"

    if not best["accuracy"]:
        return "Ship none of these: no variant answers a test question."
    if name == best_name:
        reason = "it is the most accurate, and nothing quicker comes that close"
    else:
        reason = f"the most accurate, {best_name}, gets {figures(best)}"
    sentence = (
        f"If you can lose {accuracy_loss:g} points of accuracy, ship {name} ({figures(variants[name])}): {reason}."
    )
    low, high = _interval(best)
    margin = 100 * (high - low) / 2
    if margin > accuracy_loss:
        sentence += f" The test set is small for this choice: an accuracy is uncertain by about {margin:.0f} points."
    return sentence


def plot_tradeoff(variants: Variants, path: Path) -> None:
    """A panel for each cost. A line joins the controls that differ only in their budgets."""
    figure, panels = new_figure(9, 3.6, ncols=2, sharey=True)
    series: dict[str, list[JSONObject]] = {}
    for result in variants.values():
        control = result["runs"][0].get("control")
        if control:
            series.setdefault(control["model_name_or_path"], []).append(result)

    for panel, (cost, label) in zip(panels, COSTS.items(), strict=True):
        for results in series.values():
            points = sorted((result[cost], 100 * result["accuracy"]) for result in results)
            panel.plot(*zip(*points, strict=True), color="grey", linewidth=1)
        for number, (name, result) in enumerate(variants.items()):
            accuracy = result["accuracy"]
            low, high = _interval(result)
            errors = [[100 * max(accuracy - low, 0)], [100 * max(high - accuracy, 0)]]
            marker = MARKERS[number // len(COLOURS) % len(MARKERS)]
            colour = COLOURS[number % len(COLOURS)]
            panel.errorbar(result[cost], 100 * accuracy, errors, fmt=marker, color=colour, label=name, capsize=2)
        panel.set(xscale="log", xlabel=label, ylim=(-3, 103))
        costs = [result[cost] for result in variants.values()]
        panel.set_xlim(max(min(costs), 1) / 2, 2 * max(*costs, 1))
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter(ScalarFormatter())
        panel.xaxis.set_minor_formatter(NullFormatter())
    panels[0].set_ylabel("Accuracy, % (bars: 95% interval)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    save_figure(figure, path)
