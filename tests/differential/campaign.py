"""Judge the solvers on many random models: `python -m tests.differential.campaign 5000`."""

import argparse
from collections import Counter

from tests.differential.verdicts import AGREES, NO_REFERENCE, judge


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--solvers", nargs="+", default=["SPQR_LBFGS", "SPQR"])
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")
    arguments = parser.parse_args()
    counts = Counter()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.models):
        try:
            verdicts = judge(seed, arguments.solvers, time_limit=arguments.time_limit)
        except Exception as error:
            verdicts = {("any", "either"): f"crash: {error!r}"}
        for case, verdict in verdicts.items():
            counts[*case, verdict.split(":")[0]] += 1
            if verdict not in (AGREES, NO_REFERENCE):
                print(seed, *case, verdict[:200], flush=True)
    for key, count in sorted(counts.items()):
        print(*key, count, sep="\t")


if __name__ == "__main__":
    main()
