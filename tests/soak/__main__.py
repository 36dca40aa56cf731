"""Mixed scans from several clients under seeded faults: `python -m tests.soak [--faults N] [--seed N]`.

Every client that survives must get each image and each feedback once, bit for bit as in an undisturbed run, and the two
servers that are never killed must stay flat in memory, threads, file descriptors and processes. It exits with 1 if not.
"""

import argparse
import random
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tests.soak.client import CLIENT, CRASH, HANG, LINK, SERVER, WORKER, Scan
from tests.soak.lanes import Lane, ViolationError
from tests.soak.targets import ClusterTarget, Target

SMALL = {"matrix": 48, "coils": 4, "repetitions": 3}
QUICK = SMALL | {"tr_s": 0.005}
SCANS = [
    ("2D", "gre", "auto", QUICK | {"slices": 2}),
    ("accelerated", "gre", "auto", QUICK | {"acceleration": 2, "calibration_lines": 16, "partial_fourier": 0.75}),
    ("interleaved", "gre", "grappa", QUICK | {"acceleration": 2, "calibration": "interleaved", "repetitions": 6}),
    ("EPI", "epi", "auto", SMALL | {"acceleration": 2, "calibration_lines": 16, "slices": 2}),
    ("spiral", "spiral", "auto", SMALL),
    ("field map", "gre", "auto+field-map", SMALL | {"echoes": 3, "slices": 2, "repetitions": 2}),
    ("accelerated echoes", "gre", "auto", SMALL | {"echoes": 3, "acceleration": 2, "repetitions": 2}),
    # These are shorter than a resume's tail, so that their pixels are equal too.
    ("real time", "radial", "temporal", QUICK | {"angles": "golden", "spokes": 9, "repetitions": 10}),
    ("a user's generators", "gre", "smooth+running-sum", QUICK | {"slices": 2, "repetitions": 6}),
    ("feedback", "epi", "track-motion", SMALL | {"repetitions": 8, "motion": "random", "feedback": True}),
    ("volume", "gre", "auto", QUICK | {"matrix": 32, "partitions": 4, "repetitions": 2}),
]
# For each client, its server and its faults in a thousand. A restart costs seconds, so there are fewer of those.
LANES = [
    ("steady", {LINK: 190, CLIENT: 90, CRASH: 30, HANG: 10}),
    ("steady", {LINK: 190, CLIENT: 90, CRASH: 30, HANG: 10}),
    ("cluster", {LINK: 50, CLIENT: 30, WORKER: 40, CRASH: 15, HANG: 5}),
    ("restarted", {LINK: 30, SERVER: 60}),
    ("restarted", {LINK: 100, CLIENT: 30}),
]
MEASURED = ("steady", "cluster")
FAULTS_PER_ROUND = 100  # after each, the servers are measured at rest
MEMORY_GROWTH = 1.1  # allowed from the first half of the rounds to the last


def decks(faults, rounds, seed):
    """For each round, the kinds of fault of each lane."""
    pool = [(lane, kind) for lane, (_, shares) in enumerate(LANES) for kind in Counter(shares).elements()]
    chosen = [pool[index * len(pool) // faults] for index in range(faults)]
    random.Random(seed).shuffle(chosen)
    return [
        [[kind for own, kind in chosen[start::rounds] if own == lane] for lane in range(len(LANES))]
        for start in range(rounds)
    ]


def growth(name, usages):
    """What has grown by the last round, beyond the most of the first half."""
    early = [max(values) for values in zip(*usages[: len(usages) // 2], strict=True)]
    return [
        f"{name}'s {field} grew from {before:.0f} to {after:.0f}"
        for field, before, after, allowed in zip(
            usages[0]._fields, early, usages[-1], (MEMORY_GROWTH, 1, 1, 1), strict=True
        )
        if after > allowed * before
    ]


def soak(faults, seed, seconds, stack):
    """The lanes with their counts, each measured server's usage after every round, and the violations."""
    deadline, scans = time.monotonic() + seconds, [Scan.emulated(*each) for each in SCANS]
    targets = {name: Target(name, stack) for name in ("steady", "restarted")}
    targets["cluster"] = ClusterTarget("cluster", stack)
    lanes = [Lane(targets[name], scans, f"{seed} {index}") for index, (name, _) in enumerate(LANES)]
    pool = stack.enter_context(ThreadPoolExecutor(len(lanes)))
    expected, *others = pool.map(lambda lane: {scan.name: lane.undisturbed(scan) for scan in scans}, lanes)
    violations = ["undisturbed runs differ from each other"] * any(other != expected for other in others)
    usages = {name: [] for name in MEASURED}
    for deck in decks(faults, max(2, faults // FAULTS_PER_ROUND), seed):
        for job in [pool.submit(lane.deal, kinds, expected, deadline) for lane, kinds in zip(lanes, deck, strict=True)]:
            try:
                job.result()
            except ViolationError as error:
                violations.append(str(error))
        if time.monotonic() > deadline:
            violations.append(f"the run did not end within {seconds:g} s")
        if violations:
            break
        for name, usage in zip(MEASURED, pool.map(lambda name: targets[name].usage_at_rest(), MEASURED), strict=True):
            usages[name].append(usage)
    else:
        violations += [text for name in MEASURED for text in growth(name, usages[name])]
    violations += [f"{name} logged:\n{text}" for name, target in targets.items() for text in set(target.tracebacks)]
    return lanes, usages, violations


def report(lanes, usages):
    totals = {name: sum((lane.counts for lane in lanes if lane.target.name == name), Counter()) for name, _ in LANES}
    print(f"{'server':28}", *(f"{name:>10}" for name in [*totals, "all"]))
    labels = {kind: kind for kind in (LINK, CLIENT, SERVER, WORKER, CRASH, HANG)}
    for key, label in (labels | {"scans": "scans that survived", "images": "their images, all equal"}).items():
        counts = [each[key] for each in totals.values()]
        print(f"{label:28}", *(f"{count:10}" for count in [*counts, sum(counts)]))
    print("\nat rest after each round")
    for name, rounds in usages.items():
        for field, values in zip(rounds[0]._fields if rounds else (), zip(*rounds, strict=True), strict=True):
            print(f"{name + ', ' + field:28}", *(f"{value:4.0f}" for value in values))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=1200, help="after which no further scan is started")
    arguments, started_at = parser.parse_args(), time.monotonic()
    if arguments.faults < 1:
        parser.error("--faults must be at least 1")
    with ExitStack() as stack:
        lanes, usages, violations = soak(arguments.faults, arguments.seed, arguments.seconds, stack)
    report(lanes, usages)
    print("", *violations, f"{len(violations)} violations in {time.monotonic() - started_at:.0f} s", sep="\n")
    return int(bool(violations))


if __name__ == "__main__":
    sys.exit(main())
