"""Speed and memory, as one table. Run it on an idle machine.

python -m benchmarks [CASE ...] [--surveys FOLDER] [--seeds N]
"""

import argparse
import inspect
import sys
import tempfile
from pathlib import Path

from benchmarks import analyses, ingesting, kernels, madagascar, scale, warm
from benchmarks.common import hardware

CASES = {
    case.__name__: case
    for case in (
        *(scale.startup, kernels.kernels, warm.fit, warm.peer, warm.rank, warm.workers),
        *(warm.draws, scale.draw_memory, scale.ingest, scale.real, scale.moths, scale.pooled),
        *(ingesting.ingest_workers, scale.places, scale.wide, scale.tall, warm.rounds),
        *(madagascar.madagascar, madagascar.forty, madagascar.sites, madagascar.shortcuts),
        *(madagascar.paper, madagascar.abundance, analyses.analyses),
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)} (all)")
    parser.add_argument("--surveys", type=Path, help="the folder that holds the real surveys")
    parser.add_argument("--seeds", type=int, default=3, help="for each large table (3)")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    print(f"{hardware()}\n\n| Work | Measured | Target |\n| --- | --- | --- |")
    missed = False
    for name in arguments.cases or CASES:
        needs = inspect.signature(CASES[name]).parameters
        if "surveys" in needs and not arguments.surveys:
            print(f"| {name} | skipped: needs --surveys | |")
            continue
        with tempfile.TemporaryDirectory() as scratch:
            offered = {"scratch": Path(scratch), "surveys": arguments.surveys}
            offered["seeds"] = range(1, arguments.seeds + 1)
            for row in CASES[name](**{key: offered[key] for key in needs}):
                verdict = "" if row.holds else ": **missed**"
                print(f"| {row.work} | {row.measured} | {row.target}{verdict} |", flush=True)
                missed |= not row.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
