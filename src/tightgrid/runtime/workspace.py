"""Where one job runs: which rank does a step, and whether that step is on disk already."""

import gc
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from torch import Tensor

from tightgrid.progress import schedule, scheduled, task
from tightgrid.runtime.destination import Destination
from tightgrid.runtime.journal import Entry, Journal, Store
from tightgrid.runtime.ranks import Ranks

SAVE_EVERY = 120.0  # seconds
SAVE_SHARE = 0.02  # of the time, at most, goes to saving

Step = Callable[[], tuple[dict[str, Tensor], Any]]  # gives tensors, and facts that JSON can hold


class Stateful(Protocol):
    def state(self) -> dict[str, Tensor]: ...

    def restore(self, saved: Mapping[str, Tensor]) -> None: ...


@dataclass
class Workspace:
    ranks: Ranks
    journal: Store  # the first rank's holds the finished steps; the others' is only a folder for scratch
    measured: Store  # of the float model: the journal, or a folder that outlasts the run. Only the first rank uses it
    phases: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        schedule().begin(phase)
        start = time.perf_counter()
        yield
        self.phases[phase] = self.phases.get(phase, 0) + time.perf_counter() - start

    def finished(self, names: Iterable[str]) -> bool:
        return self.ranks.from_leader(lambda: all(map(self.journal.find, names)))

    def once(self, name: str, step: Step) -> Entry:
        """A step of this rank alone, unless it is on disk. The result is memory-mapped."""
        if self.journal.find(name) is None:
            self.journal.save(name, Entry(*step()))
        return self.journal.load(name)

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """A context that all ranks enter, in which no other run adds to the measurements."""
        with ExitStack() as stack:

            def enter() -> None:
                stack.enter_context(self.measured.adding())

            self.ranks.from_leader(enter)
            yield

    def jointly(self, name: str, step: Step) -> Entry:
        """A step that all ranks take together, unless it is on disk."""
        if (entry := self.ranks.from_leader(lambda: self.journal.find(name))) is None:
            entry = Entry(*step())
            self.keep(name, entry)
        return entry

    def keep(self, name: str, entry: Entry) -> None:
        if self.ranks.leads:
            self.journal.save(name, entry)
        else:
            self.journal.check_inputs()  # a rank on another machine reads its own copy

    def folder(self, name: str, fill: Callable[[Path], None]) -> Path:
        """A folder that is filled once. A rank that cannot see the first rank's fills one of its own."""

        def filled() -> Path:
            if not (folder := self.journal.folder / name).exists():
                draft = self.journal.fresh(f"{name}.draft")
                fill(draft)
                self.journal.check_inputs()
                draft.rename(folder)
            return folder

        return first if (first := self.ranks.from_leader(filled)).exists() else filled()

    def steps(self, name: str, title: str, count: int, learner: Stateful) -> Iterator[int]:
        """Count up to `count` from where `learner` was last saved, and save it now and then."""
        done = 0
        if (saved := self.journal.find(name)) is not None:
            learner.restore(saved.tensors)
            done = saved.facts
            del saved
        next_save = time.monotonic() + SAVE_EVERY
        with task(title, count - done) as advance:
            for step in range(done, count):
                yield step
                if (now := time.monotonic()) > next_save:
                    self.journal.save(name, Entry(learner.state(), step + 1))
                    next_save = time.monotonic() + max(SAVE_EVERY, (time.monotonic() - now) / SAVE_SHARE)
                advance()


@contextmanager
def open_workspace(
    destination: Destination,
    job: dict[str, Any],
    check_inputs: Callable[[], None],
    ranks: Ranks,
    kept: Store | None = None,
) -> Iterator[Workspace]:
    """The measurements go to the journal, unless they are to be `kept`."""
    with scheduled(), ExitStack() as stack:
        ranks.from_leader(lambda: stack.enter_context(destination.claimed()))
        root = destination.work
        if not ranks.leads:
            root = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        journal = Journal(root, job, check_inputs)
        yield Workspace(ranks, journal, kept or journal)
        if ranks.count > 1:  # before the first removes a folder that the others may have mapped files of
            gc.collect()
            ranks.gather(None)
