"""Share out an iteration among launches and programs, for a batch and a device.

A program is `THREADS` threads. It works on one tile of models, with a thread for each model and
item, and runs a list of spans with a barrier after each. Programs cannot wait for each other, so:

- Where the tiles fill the device, or levels are narrow, one program a tile runs level after level.
- A wide level is one launch, whose programs each run all the stages of some of its steps.
- A level of a few large tables is a launch for each stage, whose programs share the items.
"""

from typing import NamedTuple

import numpy as np

from tcbo_torch._backends.gpu.work import Tasks, Work
from tcbo_torch._regions.indexing import rows_of

THREADS = 128
SPAN_FIELDS = 7
_WIDEST_TILE = 32
# A level is shared out only if it has work for more programs than this, to pay for its launch.
_NARROW = 4


class Size(NamedTuple):
    """A device's multiprocessors, the programs that fill them, and the threads worth a program."""

    multiprocessors: int
    programs: int
    least: int = THREADS // 2

    @classmethod
    def of(cls, multiprocessors: int) -> "Size":
        return cls(multiprocessors, 6 * multiprocessors)


class Launch(NamedTuple):
    """`programs` programs from `first` on, for each tile. `slices` copies share their items."""

    first: int
    programs: int
    slices: int


class Launches(NamedTuple):
    """One iteration.

    Attributes:
        program_starts: [programs + 1], into the spans.
        spans: [spans, SPAN_FIELDS]: operation, first record, items, items a record, three loops.
    """

    each: list[Launch]
    program_starts: np.ndarray
    spans: np.ndarray

    @property
    def breadth(self) -> int:
        """The most programs that work on a tile at once."""
        return max(launch.programs * launch.slices for launch in self.each)

    @property
    def repeats(self) -> bool:
        """Whether a launch may loop over iterations."""
        return len(self.each) == 1 and self.breadth == 1


def tile_for(work: Work, models: int, size: Size) -> int:
    """How many models lie side by side: a power of two."""
    widest = int(_peaks(work.tasks, np.flatnonzero(~work.tasks.reading)).max())
    tile = 1
    while tile < min(models, _WIDEST_TILE):
        idle = tile * widest < THREADS and models >= 2 * tile * size.multiprocessors
        if not idle and models <= tile * size.programs:
            break
        tile *= 2
    return tile


def launches_for(work: Work, reading: bool, tile: int, room: int, least: int) -> Launches:
    """`room` is how many programs a tile may have, each for `least` threads or more."""
    tasks = work.tasks
    chosen = np.flatnonzero(reading | ~tasks.reading)
    level, stage = tasks.level[chosen], tasks.stage[chosen]
    task, record = rows_of(tasks.starts, chosen)
    unit = work.units[record].astype(np.int64)

    threads = _peaks(tasks, chosen) * tile
    wanted = np.where(threads > _NARROW * least, np.minimum(-(-threads // least), room), 1)
    units, largest = np.ones_like(threads), np.zeros_like(threads)
    np.maximum.at(units, level, work.units[tasks.starts[chosen + 1] - 1] + 1)
    np.maximum.at(largest, level, tasks.width[chosen] * tile)
    staged = ((4 * units < wanted) | (largest * wanted > 4 * threads))[level]
    narrow = (np.minimum(wanted, units) == 1)[level] & ~staged

    opens = (np.diff(level, prepend=-1) > 0) & ~(narrow & np.append(False, narrow[:-1]))
    launch = np.cumsum(opens | (staged & (np.diff(stage, prepend=-1) != 0))) - 1
    bundle = unit * np.minimum(wanted, units)[level][task] // units[level][task]
    program = np.where(staged[task], task, bundle)

    firsts = np.flatnonzero(np.diff(task, prepend=-1) | np.diff(program, prepend=-1))
    counts = np.diff(firsts, append=len(task))
    order = np.lexsort((program[firsts], launch[task[firsts]]))
    firsts, counts = firsts[order], counts[order]
    task, program = task[firsts], program[firsts]
    width = tasks.width[chosen][task]
    columns = tasks.operation[chosen][task], record[firsts], counts * width, width
    spans = np.column_stack([*columns, tasks.loops[chosen][task]])

    launch = launch[task]
    heads = np.flatnonzero(np.diff(launch, prepend=-1))
    starts = np.flatnonzero(np.diff(launch, prepend=-1) | np.diff(program, prepend=-1))
    first = np.searchsorted(starts, heads)
    programs = np.diff(first, append=len(starts))
    turns = -(-np.maximum.reduceat(counts * width, heads) * tile // THREADS)
    slices = np.where(staged[task[heads]], np.clip(2 * room // programs, 1, turns), 1)
    each = list(map(Launch, first.tolist(), programs.tolist(), slices.tolist()))
    return Launches(each, np.append(starts, len(spans)), spans)


def _peaks(tasks: Tasks, chosen: np.ndarray) -> np.ndarray:
    """[levels]: the items of each level's largest stage, among these tasks."""
    level, stage = tasks.level[chosen], tasks.stage[chosen]
    firsts = np.flatnonzero(np.diff(level, prepend=-1) | np.diff(stage, prepend=-1))
    items = (np.diff(tasks.starts) * tasks.width)[chosen]
    peaks = np.zeros(level[-1] + 1, np.int64)
    np.maximum.at(peaks, level[firsts], np.add.reduceat(items, firsts))
    return peaks
