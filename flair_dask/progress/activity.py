"""How far some long work has come. Displays show it, and other processes read it from a file."""

import math
import re
from dataclasses import dataclass, field
from itertools import pairwise


@dataclass
class Stage:
    """One stage of the work. `tasks` are the names of its passes on Dask's dashboard."""

    name: str
    seconds: float = 0.0
    tasks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class WorkerLoad:
    """`memory` and `memory_limit` are the fullest worker's, in bytes. A limit of 0 is none."""

    count: int = 0
    threads: int = 0
    memory: int = 0
    memory_limit: int = 0


@dataclass
class Rounds:
    """A fit's rounds, of so many `cells` each. They stop at a relative gain under `tolerance`."""

    stage: str = ""
    tolerance: float = 0.0
    cells: int = 0
    objectives: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    @property
    def gains(self) -> list[float]:
        """From the second round on, as a share of the objective before."""
        return [(new - old) / (abs(old) or 1.0) for old, new in pairwise(self.objectives)]

    @property
    def cells_per_second(self) -> float | None:
        """In the last round."""
        return self.cells / self.seconds[-1] if self.cells and any(self.seconds[-1:]) else None

    @property
    def share_done(self) -> float:
        """How much of the way from the first gain to the tolerance is covered, on a log scale."""
        sizes = [max(abs(gain), self.tolerance) for gain in self.gains]
        if not (sizes and self.tolerance):
            return 0.0
        whole = math.log(sizes[0] / self.tolerance)
        return math.log(sizes[0] / min(sizes)) / whole if whole else 1.0


@dataclass
class Activity:
    """`stages` are those begun, with the present one last. `stage` may name a part of that one."""

    stage: str = ""
    stages: list[Stage] = field(default_factory=list)
    to_come: list[str] = field(default_factory=list)
    seconds: float = 0.0
    # The present pass over the blocks.
    done: int = 0
    total: int = 0
    pass_seconds: float = 0.0
    rounds: Rounds = field(default_factory=Rounds)
    workers: WorkerLoad | None = None
    dashboard: str = ""

    def enter(self, stage: str) -> None:
        """Begin a stage. Those that were expected before it count as done by an earlier run."""
        present = [each.name for each in self.stages[-1:]]
        known = [stage] if stage in self.to_come else [*present, *self.to_come]
        name = next((each for each in known if _begins(stage, each)), stage)
        if name in self.to_come:
            place = self.to_come.index(name)
            self.stages += map(Stage, self.to_come[:place])
            self.to_come = self.to_come[place + 1 :]
        again = [each for each in self.stages if each.name == name]
        self.stages = [each for each in self.stages if each.name != name] + (again or [Stage(name)])
        self.stage = stage

    def spend(self, seconds: float) -> None:
        self.seconds += seconds
        self.pass_seconds += seconds
        if self.stages:
            self.stages[-1].seconds += seconds

    def blocks(self) -> str:
        """Blocks done and the time left in this pass, as far as they are known."""
        if not self.total:
            return f"{self.done:,} blocks" if self.done else ""
        text = f"{self.done:,}/{self.total:,} blocks"
        if 0 < self.done < self.total:
            left = self.pass_seconds * (self.total - self.done) / self.done
            text += f", about {duration(left)} left"
        return text


def _begins(text: str, words: str) -> bool:
    return re.match(rf"{re.escape(words)}(?!\w)", text) is not None


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
