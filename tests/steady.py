"""A clock that counts work, so that no test depends on the speed of the machine.

`python steady.py script.py ...` runs a script under it.
"""

import math
import runpy
import sys
import threading
from pathlib import Path

from cvxdesign.support import clock, highs

#: HiGHS as users have it, with a time limit by its own clock.
timed_highs = highs.run_here


class _Clock(threading.local):
    """Each reading takes one tick. Each thread has its own time, so their order does not matter."""

    seconds, tick = 0.0, 2.0**-9

    def now(self):
        self.seconds += self.tick
        return self.seconds

    def sleep(self, seconds):
        self.seconds += seconds

    def reset(self):
        vars(self).clear()


CLOCK = _Clock()


def install():
    """HiGHS cannot read this clock, so it takes no time by it and always finishes."""
    clock.now = CLOCK.now
    highs.run_here = lambda arguments, seconds, **options: timed_highs(arguments, math.inf, **options)


if __name__ == "__main__":
    install()
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)
    runpy.run_path(sys.argv[0], run_name="__main__")
