"""Kills `latent-cot train` again and again, and lets it resume: `kills.py FOLDER COUNT FLAGS...`.

Each attempt is a fork of this process, so that it need not import the libraries again. Prints, as JSON, the last whole
checkpoint after each kill, and whether a save was under way.
"""

import json
import math
import os
import random
import signal
import sys
import time
from pathlib import Path

import latent_cot.recipes.recipe  # noqa: F401
from latent_cot.cli import main
from latent_cot.storage import Run


def start(flags):
    if pid := os.fork():
        return pid
    status = 1
    try:
        main(["train", *flags])
        status = 0
    except SystemExit as stop:
        status = stop.code
    finally:
        os._exit(status)


def status_of(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def last_step(folder):
    return max((int(path.name.split("-")[1]) for path in Run(folder).checkpoints()), default=0)


def wait_for(folder, step, pid, seconds=math.inf):
    """Until that step is saved, the process ends, or the time is up."""
    deadline, ended = time.monotonic() + seconds, os.WEXITED | os.WNOHANG | os.WNOWAIT
    while last_step(folder) < step and not os.waitid(os.P_PID, pid, ended) and time.monotonic() < deadline:
        time.sleep(0.003)


def stop_while_saving(folder, pid):
    """Chance alone might never hit a save."""
    while True:
        os.kill(pid, signal.SIGSTOP)
        event = os.waitid(os.P_PID, pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        if event.si_code != os.CLD_STOPPED or (folder / ".checkpoint").exists():
            return
        os.kill(pid, signal.SIGCONT)
        time.sleep(0.003)


if __name__ == "__main__":
    folder, draw, kills = Path(sys.argv[1]), random.Random(0), []
    assert status_of(start([*sys.argv[3:], "--output_dir", str(folder / "unbroken")])) == 0
    folder = folder / "killed"
    flags = [*sys.argv[3:], "--output_dir", str(folder), "--resume_from_checkpoint", "true"]
    for attempt in range(int(sys.argv[2]) + 1):
        before, pid, polite = last_step(folder), start(flags), attempt == int(sys.argv[2])
        # Every fourth kill may fall while the run is still starting or resuming.
        if running := attempt % 4 or polite:
            wait_for(folder, before + 1, pid)
        if attempt % 4 == 2 and not polite:
            stop_while_saving(folder, pid)
        else:
            wait_for(folder, before + 2, pid, draw.uniform(0, 0.12 if running else 0.5))
        os.kill(pid, signal.SIGTERM if polite else signal.SIGKILL)
        kills.append({"status": status_of(pid), "step": last_step(folder), "saving": (folder / ".checkpoint").exists()})
    assert status_of(start(flags)) == 0
    print(json.dumps(kills))
