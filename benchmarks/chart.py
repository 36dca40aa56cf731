"""Draw the first table of docs/reference/benchmarks.md as its chart: `python -m benchmarks.chart`."""

import re
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

DOCS = Path(__file__).parent.parent / "docs"
_ROW = re.compile(r"^\| `(\w+)` \| ([\d.]+) \| ([\d.]+) s \| (.+?) \| ([\d.]+) \| ([\d.]+) s \|", re.MULTILINE)

if __name__ == "__main__":
    figure = Figure(figsize=(7, 3.8), dpi=100, layout="constrained")
    axes, ours, peers = figure.subplots(), {}, {}
    for method, error, seconds, peer, peer_error, peer_seconds in _ROW.findall(
        (DOCS / "reference/benchmarks.md").read_text()
    ):
        ours[method] = float(seconds), float(error)
        theirs = peers.setdefault(peer.replace("`", ""), (float(peer_seconds), float(peer_error)))
        axes.plot(*zip(ours[method], theirs, strict=True), color="0.85", zorder=0)
    groups = (ours, "Spinwire, defaults", "tab:blue", "right"), (peers, "peers, tuned", "tab:gray", "left")
    for points, label, colour, align in groups:
        axes.scatter(*zip(*points.values(), strict=True), color=colour, label=label)
        for name, point in points.items():
            axes.annotate(f"  {name}  ", point, ha=align, va="center", color=colour)
    axes.set(xscale="log", xlabel="seconds to the first image, calibration included", ylabel="mean NRMSE on real scans")
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.margins(0.25, 0.1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", frameon=False)
    figure.savefig(DOCS / "figures/error-and-time.png")
