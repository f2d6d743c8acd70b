"""`python -m tests.soak FIRST LAST` runs those seeds on every CPU. One seed alone tells its story."""

import sys
from multiprocessing import Pool

from tests.soak.day import hunt

if __name__ == "__main__":
    first, last = map(int, sys.argv[1:])
    failures = []
    if first == last:
        failures = list(filter(None, [hunt(first, print)]))
        print(*failures)
    else:
        with Pool() as pool:
            for done, failure in enumerate(pool.imap_unordered(hunt, range(first, last + 1)), 1):
                failures += [failure] if failure else []
                if failure or done % 500 == 0:
                    print(failure or f"{done} seeds have run", flush=True)
    print(f"{len(failures)} of {last - first + 1} seeds failed")
    sys.exit(bool(failures))
