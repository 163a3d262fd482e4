"""The share of records that took longer than each delay: a panel a scenario, a line a sender."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

PANELS_ACROSS, PANEL_INCHES = 3, (4.2, 3.0)
# By the start of a sender's name. The first that fits is taken.
STYLES = {
    "udpnc, uncoded": ("#d08a1d", "-"),
    "udpnc, channel": ("#2a9d6f", "-"),
    "udpnc": ("#1f6fb2", "-"),
    "SRT, default": ("#7a828c", ":"),
    "SRT": ("#7a828c", "--"),
}


def save_plot(runs: list[tuple[str, str, list[float]]], path: Path) -> None:
    scenarios = list(dict.fromkeys(scenario for scenario, _, _ in runs))
    across = min(PANELS_ACROSS, len(scenarios))
    down = math.ceil(len(scenarios) / across)
    size_inches = (across * PANEL_INCHES[0], down * PANEL_INCHES[1])
    figure = Figure(figsize=size_inches, layout="constrained")
    for position, shown in enumerate(scenarios, 1):
        axes = figure.add_subplot(down, across, position, xscale="log", yscale="log")
        for way, delays_s in (run[1:] for run in runs if run[0] == shown):
            colour, dashes = next(style for name, style in STYLES.items() if way.startswith(name))
            later = np.arange(len(delays_s), 0, -1) / len(delays_s)
            axes.plot(1000 * np.sort(delays_s), later, dashes, color=colour, label=way)
        axes.set_title(shown, fontsize=10, loc="left")
        axes.set(xlim=(0.1, 500), ylim=(0.001, 1.2))
        axes.set_xticks([0.1, 1, 10, 100], ["0.1", "1", "10", "100"])
        axes.set_yticks([0.001, 0.01, 0.1, 0.5, 1], ["0.1%", "1%", "10%", "50%", "100%"])
        axes.set_xlabel("ms from the write to the read", fontsize=9)
        axes.set_ylabel("records that took longer", fontsize=9)
        axes.grid(color="#e4e7ea")
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.legend(fontsize=8, loc="lower left")
    figure.savefig(path, dpi=100)
