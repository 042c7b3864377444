"""A comparison's table, as JSON, as Markdown and as a plot."""

import math
from itertools import cycle
from pathlib import Path
from statistics import fmean, stdev

from ..analysis.plotting import COLOURS, new_figure, save_figure
from ..data.loading import describe
from ..evaluation.results import markdown_table
from ..files import JSONObject, versions, write_json, write_lines
from .plan import Plan
from .runner import Result, Runner, final_curve
from .tradeoff import passes_of, plot_tradeoff, recommendation

COMPARISON_VERSION = 1
SOLVED = 0.99
AVERAGED = ("accuracy", "length", "seconds", "cpu_seconds", "similarity", "cut_off")
CAPTIONS = {"tradeoff": "Accuracy against cost", "comparison": "Accuracy, length and time", "curves": "Learning curves"}


def summarise_runs(sweep: list[Result], runs: list[Result]) -> JSONObject:
    """Means over the seeds, and the standard deviation of the accuracy."""
    values = {name: [run[name] for run in runs if run.get(name) is not None] for name in AVERAGED}
    return {name: fmean(each) if each else None for name, each in values.items()} | {
        "passes": fmean(map(passes_of, runs)),
        "accuracy_std": stdev(values["accuracy"]) if len(runs) > 1 else None,
        **{name: runs[0][name] for name in ("trial", "inference_parameters", "training_parameters")},
        "sweep": [{name: run[name] for name in ("trial", "validation_accuracy")} for run in sweep],
        "runs": runs,
    }


def solved_at(run: Result) -> int | None:
    """The first step at which validation found the task solved."""
    return next((step for step, accuracy in final_curve(run) if accuracy >= SOLVED), None)


def comparison_table(variants: dict[str, JSONObject]) -> str:
    """One row for each variant."""

    def row(name: str, result: JSONObject) -> list[str]:
        accuracies = [100 * run["accuracy"] for run in result["runs"]]
        spread = result["accuracy_std"]
        return [
            name,
            f"{100 * result['accuracy']:.1f}" + ("" if spread is None else f" ± {100 * spread:.1f}"),
            f"{min(accuracies):.1f} to {max(accuracies):.1f}",
            ", ".join(str(solved_at(run) or "-") for run in result["runs"]),
            f"{result['length']:.1f}",
            f"{result['passes']:.1f}",
            "" if result["cut_off"] is None else f"{100 * result['cut_off']:.1f}",
            "≥ " * any(run["untimed_attempts"] for run in result["runs"]) + f"{result['seconds']:.0f}",
            f"{result['inference_parameters']:,} + {result['training_parameters']:,}",
            "" if result["similarity"] is None else f"{result['similarity']:.2f}",
            ", ".join(f"{key}={value}" for key, value in result["trial"].items()),
        ]

    header = [
        "Variant",
        "Acc. % (mean ± sd)",
        "Range",
        f"Steps to {SOLVED:.0%}",
        "Length",
        "Passes",
        "Cut off %",
        "Training s",
        "Extra parameters (kept + training only)",
    ]
    return markdown_table([*header, "Latent cosine", "Chosen"], [row(*item) for item in variants.items()])


def _plot(variants: dict[str, JSONObject], path: Path) -> None:
    figure, axes = new_figure(8, 1.1 + 0.3 * len(variants), ncols=3, sharey=True, width_ratios=[2, 1, 1])
    panels = {"accuracy": "Accuracy, % (dots: seeds)", "length": "Output length", "seconds": "Training time, s"}
    for panel, (name, label) in zip(axes, panels.items(), strict=True):
        unit = 100 if name == "accuracy" else 1
        for place, result in enumerate(variants.values()):
            panel.barh(place, unit * result[name], height=0.6, color=COLOURS[0], alpha=0.45)
            values = [unit * run[name] for run in result["runs"]]
            panel.plot(values, [place] * len(values), "o", color=COLOURS[0], markersize=3.5, clip_on=False)
        panel.set_xlabel(label)
    axes[0].set_xlim(0, 100)
    axes[0].set_yticks(range(len(variants)), list(variants))
    axes[0].invert_yaxis()
    save_figure(figure, path)


def _plot_curves(variants: dict[str, JSONObject], path: Path) -> None:
    trained = {name: result for name, result in variants.items() if "control" not in result["runs"][0]}
    variants = trained or variants
    columns = min(len(variants), 4)
    rows = math.ceil(len(variants) / columns)
    figure, axes = new_figure(1 + 2 * columns, 0.6 + 1.6 * rows, nrows=rows, ncols=columns, sharex=True, sharey=True)
    for panel, (name, result) in zip(axes, variants.items(), strict=False):
        panel.set_title(name, fontsize=10)
        for run, colour in zip(result["runs"], cycle(COLOURS)):
            curve = run.get("curve", [])
            panel.plot([step for step, _ in curve], [100 * value for _, value in curve], ".-", color=colour)
    for panel in axes[len(variants) :]:
        panel.set_visible(False)
    axes[0].set(xlim=(0, None), ylim=(0, 105))
    figure.supxlabel("Steps (one line for each seed)", fontsize=10)
    figure.supylabel("Validation accuracy, %", fontsize=10)
    save_figure(figure, path)


def compare(plan: Plan) -> str:
    """Run what is still to do, and return the table. The files are rewritten after each variant."""
    runner = Runner(plan)
    variants = {}
    text = ""
    test = describe(runner.test)
    for variant in plan.variants:
        variants[variant.name] = summarise_runs(*runner.run(variant))
        about = {"format_version": COMPARISON_VERSION, "test": test, "seeds": plan.seeds, "versions": versions()}
        write_json(plan.folder / "comparison.json", about | {"variants": variants})
        seeds = ", ".join(map(str, plan.seeds))
        caption = f"{test['dataset']}, split {test['split']}, {test['n']} questions; seeds {seeds}."
        text = f"{caption}\n\n{comparison_table(variants)}"
        if len(variants) > 1:
            text += f"\n\n{recommendation(variants, plan.accuracy_loss)}"
        figures = {"tradeoff": plot_tradeoff, "comparison": _plot, "curves": _plot_curves}
        links = [f"![{CAPTIONS[name]}]({name}.png)" for name in figures]
        write_lines(plan.folder / "comparison.md", [text, "", *links])
        for name, plot in figures.items():
            plot(variants, plan.folder / name)
    return text
