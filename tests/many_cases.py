"""Check every claim of many seeded random runs against the oracle."""

import argparse
import logging
import sys
import traceback
from collections import Counter

from claims import check
from random_cases import Case


def main():
    parser = argparse.ArgumentParser(prog="scripts/test-long", description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="how many models")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, outcomes = parser.parse_args(), Counter()
    logging.disable(logging.WARNING)
    for seed in range(options.first, options.first + options.count):
        try:
            outcomes[check(Case(seed))] += 1
        except Exception:
            print(f"Seed {seed} fails:\n{traceback.format_exc(-2)}", flush=True)
            outcomes["failed"] += 1
    print(", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common()))
    print(f"{options.count - outcomes['failed']} passed, {outcomes['failed']} failed")
    return bool(outcomes["failed"])


if __name__ == "__main__":
    sys.exit(main())
