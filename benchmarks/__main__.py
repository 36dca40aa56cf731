"""Measure the figures of docs/reference/benchmarks.md: `python -m benchmarks [SUITE]...`.

Exits 1 if a target is missed.
"""

import importlib
import pkgutil
import sys
from pathlib import Path

from protocol.support.process import tune_for_streaming

PREFIX = "bench_"


def main(wanted: list[str]) -> int:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    suites = [module.name.removeprefix(PREFIX) for module in modules if module.name.startswith(PREFIX)]
    if unknown := set(wanted) - set(suites):
        print(f"unknown suite {', '.join(unknown)}; valid: {', '.join(suites)}", file=sys.stderr)
        return 2
    tune_for_streaming()  # as in the server; peers that run in this process gain from it alike
    print("| Measure | Spinwire | Peer | Ratio | Target |\n| --- | --- | --- | --- | --- |")
    all_met = True
    for suite in wanted or suites:
        for row in importlib.import_module(f"benchmarks.{PREFIX}{suite}").rows():
            print(row.markdown(), flush=True)
            all_met &= row.met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
