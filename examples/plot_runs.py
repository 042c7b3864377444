"""Draw the curves that tell a healthy run from one that ignores its latents.

python examples/plot_runs.py runs/first runs/second --output curves.png
"""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt

PANELS = {
    "ce_student": "Answer loss in training",
    "latent_similarity": "Cosine between latents",
    "eval_swap_gap": "Swap gap",
    "eval_accuracy": "Accuracy",
}


def read_log(run: Path) -> list[dict[str, float]]:
    """The log lines that the run's last checkpoint holds."""
    checkpoints = list(run.glob("checkpoint-*"))
    if not checkpoints:
        raise SystemExit(f"{run} has no checkpoint, and the log is stored in one. Give a run's output_dir.")
    last = max(checkpoints, key=lambda path: int(path.name.removeprefix("checkpoint-")))
    return json.loads((last / "trainer_state.json").read_text())["log_history"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--output", default="curves.png")
    options = parser.parse_args()

    figure, panels = plt.subplots(2, 2, figsize=(8, 5), sharex=True, layout="constrained")
    for run in options.runs:
        log = read_log(run)
        for panel, (name, title) in zip(panels.flat, PANELS.items(), strict=True):
            lines = [line for line in log if name in line]
            panel.plot([line["step"] for line in lines], [line[name] for line in lines], marker=".", label=run.name)
            panel.set_title(f"{title} ({name})", fontsize=10)
    panels[0, 0].legend()
    figure.supxlabel("Step", fontsize=10)
    figure.savefig(options.output, dpi=110)


if __name__ == "__main__":
    main()
