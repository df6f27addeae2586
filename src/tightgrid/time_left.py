"""The time that a run has left, from the steps that it has timed and the expected cost of those to come."""

import statistics
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

_RECENT = 16  # steps. Those that a resumed run only replays are quicker than the rest
_SLOWEST = 3  # times the usual step. One that takes longer was compiling a kernel, which happens once


@dataclass
class Schedule:
    """The phases that have not begun, each with its cost in any one unit. Without any, each task stands alone."""

    phases: list[tuple[str, float]] = field(default_factory=list)
    ending: ExitStack | None = None  # what is to be closed when the run ends, if this is a run's
    _cost: float = 0.0  # of the phase that is running
    _seconds_timed: float = 0.0
    _cost_timed: float = 0.0

    def begin(self, phase: str) -> None:
        """The phases before it were finished by an earlier run."""
        names, self._cost = [name for name, _ in self.phases], 0.0
        if phase in names:
            (_, self._cost), *self.phases = self.phases[names.index(phase) :]

    def _step(self, steps: Sequence[float], total: int) -> float:
        recent = list(steps[-_RECENT:])
        expected = (
            [self._cost / total * self._seconds_timed / self._cost_timed] if self._cost and self._cost_timed else []
        )
        usual = statistics.median_low(recent + expected)
        return statistics.fmean(usual if step > _SLOWEST * usual else step for step in recent)

    def seconds_left(self, steps: Sequence[float], total: int) -> float | None:
        """`steps` are the seconds that each finished one of a task's `total` took. None if it is too early to say."""
        step, later = self._step(steps, total), sum(cost for _, cost in self.phases)
        seconds, cost = self._seconds_timed, self._cost_timed
        if self._cost:
            seconds, cost = seconds + step * len(steps), cost + self._cost * len(steps) / total
        if len(steps) == total:
            self._seconds_timed, self._cost_timed, self._cost = seconds, cost, 0.0
        if later and not (cost and (self._cost_timed or steps[1:])):  # a run's very first step is never typical
            return None
        return step * (total - len(steps)) + (later and later * seconds / cost)
