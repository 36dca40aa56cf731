"""A long run of damaged input through both parsers: `python -m tests.fuzz [CASES] [SEED]`."""

import sys

from hypothesis import HealthCheck, given, seed, settings

from tests.protocol.strategies import damaged_messages, damaged_streams, decodes_or_refuses, parses_or_refuses


def main(cases=30_000, start=0):
    patiently = settings(max_examples=cases, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    for name, inputs, check in (
        ("ZeroMQ codec", damaged_messages(), decodes_or_refuses),
        ("MRD parser", damaged_streams(), parses_or_refuses),
    ):
        seed(start)(patiently(given(inputs)(check)))()
        print(f"{name}: {cases} cases, each parsed or cleanly refused")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
