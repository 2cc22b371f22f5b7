"""Time limits: the one clock that they read, the deadline that a search gets, and why a search can stop."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Final, Literal, TypeVar, get_args

from .checks import is_list, number

#: The seconds that a search gets where the user sets no limit of her own.
DEFAULT_LIMIT = 30.0
#: The certificates that follow a plan's search may pass the time limit by this share of it.
_OVERTIME_SHARE = 0.25

#: What can end a search before its proof is complete. Users read these words in `stopped`, and saved files
#: store them, so their spelling is fixed.
StopReason = Literal["an interrupt", "the time limit", "the memory limit"]
STOP_REASONS: tuple[StopReason, ...] = get_args(StopReason)
INTERRUPT: Final = "an interrupt"
TIME_LIMIT: Final = "the time limit"
MEMORY_LIMIT: Final = "the memory limit"

_Answer = TypeVar("_Answer")


def now() -> float:
    """Seconds since some fixed moment. Tests put a steady clock in its place."""
    return time.perf_counter()


class Deadline:
    """The moment by which a search must end, and the reason if something has cut it short.

    A step of the search gets a `share` of the time that is left. All shares keep one record of why the search
    was stopped, so whoever made the deadline can read it afterwards, and Ctrl-C in one step ends them all.
    """

    def __init__(self, end: float = math.inf, whole: Deadline | None = None) -> None:
        """`end` is a reading of the clock. `whole` is the deadline of which this one is a part."""
        self._end = end
        self._whole: Deadline = self if whole is None else whole._whole
        self._stopped: StopReason | None = None
        self._seconds = 0.0  # how long it was at first, if it was made by `after`

    @classmethod
    def after(cls, seconds: float) -> Deadline:
        """The deadline that lies so many seconds from now."""
        deadline = cls(now() + seconds)
        deadline._seconds = seconds
        return deadline

    @classmethod
    def from_time_limit(cls, time_limit: float | None) -> Deadline:
        """The deadline for a user's `time_limit`, which is checked. None sets no limit."""
        endless = time_limit is None or (not is_list(time_limit) and time_limit == math.inf)
        return cls.after(math.inf if endless else number("time_limit", time_limit, 0))

    @property
    def stopped(self) -> StopReason | None:
        """What has cut the search short, if anything has."""
        return self._whole._stopped

    @property
    def end(self) -> float:
        """The clock's reading at the deadline. After an interrupt, no time is left."""
        return -math.inf if self.stopped == INTERRUPT else self._end

    @property
    def overall(self) -> Deadline:
        """The deadline of which this one is a part, which is the user's time limit."""
        return self._whole

    def passed(self, grace: float = 0.0) -> bool:
        """Whether the time has run out, and so many seconds of `grace` after it."""
        return now() >= self.end + grace

    def seconds_left(self) -> float:
        """The time until the deadline, or 0 if it has passed."""
        return max(self.end - now(), 0.0)

    def share(self, parts: float) -> Deadline:
        """The deadline for a step that gets one of so many equal parts of the time that is left."""
        start = now()
        return Deadline(start + (self.end - start) / parts, self)

    def at_most(self, seconds: float) -> Deadline:
        """The deadline for a step that gets so many seconds, or less if this deadline comes sooner."""
        return Deadline(min(self.end, now() + seconds), self)

    def part(self, seconds: float) -> Deadline:
        """The deadline for a step that gets so many seconds, even if this one comes sooner."""
        return Deadline(now() + seconds, self)

    def with_overtime(self) -> Deadline:
        """The same deadline for a last step, which keeps its own record of why it was stopped.

        Only its timers run a little longer, since the answer would be poor without that step.
        """
        limit = self._whole
        overtime = 0.0 if self.stopped == INTERRUPT else _OVERTIME_SHARE * limit._seconds
        return Deadline(self.end, Deadline(limit.end + overtime))

    def root_only(self) -> Deadline:
        """The deadline for a search that gets no time at all, and so only bounds its first box."""
        return Deadline(-math.inf, self)

    def at_least(self, seconds: float) -> Deadline:
        """A deadline for a step that needs so many seconds, even if this one has passed."""
        return Deadline(max(self.end, now() + seconds))

    def record(self, reason: StopReason | None) -> None:
        """Note why a step was cut short. The first reason is kept, but an interrupt overrides any other."""
        if reason == INTERRUPT or self.stopped is None:
            self._whole._stopped = reason

    def despite_interrupt(self, work: Callable[[], _Answer]) -> _Answer:
        """The answer of `work`, which after Ctrl-C is called again with no time left. A second is raised."""
        try:
            return work()
        except KeyboardInterrupt:
            if self.stopped == INTERRUPT:
                raise
            self.record(INTERRUPT)
        return work()


class StepTimer:
    """Tells the inner loops of one piece of work when to stop, and remembers whether it has `cut_short` any.

    A loop that is cut short leaves a poor answer. So the timer heeds only Ctrl-C and the user's own time
    limit, and lets a share of that time be overrun.
    """

    def __init__(
        self, deadline: Deadline | None = None, reads_clock: bool = False, reserve: int = 0, step: float = 0.0
    ) -> None:
        """Without a `deadline` it stops nothing, and unless it `reads_clock` it heeds only Ctrl-C.

        With a `reserve`, it stops once the time that is left would not hold so many of the longest step.
        That is taken to be `step` seconds, until a longer one has been timed.
        """
        self.cut_short = False
        self._longest_step = step
        self._deadline = deadline
        self._reads_clock = reads_clock
        self._reserve = reserve
        self._last_reading = math.inf

    @property
    def stopped(self) -> StopReason | None:
        """What has cut the work short, if anything has."""
        if self._deadline is None or not self.cut_short:
            return None
        return INTERRUPT if self._deadline.stopped == INTERRUPT else TIME_LIMIT

    def out_of_time(self) -> bool:
        """Whether the next step must be left out. Once that is so, it stays so."""
        if self._deadline is None or self.cut_short:
            return self.cut_short
        if self._deadline.stopped == INTERRUPT:
            self.cut_short = True
        elif self._reads_clock:
            reading = now()
            self._longest_step = max(self._longest_step, reading - self._last_reading)
            self._last_reading = reading
            self.cut_short = reading + self._reserve * self._longest_step >= self._deadline.overall.end
        return self.cut_short

    def has_time_for(self, steps: int, overrun: float = 0.0) -> bool:
        """Whether so many of the longest step would end within `overrun` seconds after the time limit."""
        if self._deadline is None or not self._reads_clock:
            return True
        return steps * self._longest_step < self._deadline.overall.seconds_left() + overrun

    @contextlib.contextmanager
    def until_interrupt(self) -> Iterator[None]:
        """Let a first Ctrl-C end the enclosed loop as the time limit would, so that its progress is kept."""
        try:
            yield
        except KeyboardInterrupt:
            if self._deadline is None or self._deadline.stopped == INTERRUPT:
                raise
            self._deadline.record(INTERRUPT)
            self.cut_short = True


#: The timer of work that has no time limit. It never changes, so all such work can share it.
UNTIMED = StepTimer()
