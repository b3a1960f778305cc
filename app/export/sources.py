"""What an export needs of a job, and a recording folder as one such source."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple, Protocol, Self

from shadowprice.algos.model.problem import ProblemSpec
from shadowprice.algos.runtime.local_processor import LocalProcessor
from shadowprice.durable.reading import ReadOnlyFolder
from shadowprice.durable.traffic import Asked, Ended, Filed
from shadowprice.export.stage import Stage


class Balance(NamedTuple):
    """One resource's lifetime spend and what it holds, in ticks, and what could not be billed."""

    spend: int = 0
    held: int = 0
    unbilled: float = 0.0


class Books(NamedTuple):
    """The job's own account of itself, which the statement must agree with."""

    problem: ProblemSpec
    balances: dict[str, Balance]

    @classmethod
    def of(cls, processor: LocalProcessor, unbilled: dict[str, float]) -> Self:
        """As a processor has them."""
        rows = zip(*(column.tolist() for column in processor.lifetime_ticks()), strict=True)
        balances = {
            each.name: Balance(
                spend, held if each.hold_seconds else 0, unbilled.get(each.name, 0.0)
            )
            for each, (spend, held) in zip(processor.problem.resources, rows, strict=True)
            if not each.removed
        }
        return cls(processor.problem, balances)


class Source(Protocol):
    """A job as of one commit."""

    books: Books
    is_whole: bool  # once it is staged: whether it had all of the job's traffic

    def stage(self, stage: Stage) -> Iterator[float]:
        """Put its traffic on the stage, and say now and then what share is done."""


class FolderSource:
    """What `serve --record` has kept."""

    def __init__(self, folder: ReadOnlyFolder) -> None:
        processor = folder.state().processor
        self.books = Books.of(processor, processor.unbilled)
        self._recorded = folder.recorded()
        self.is_whole = not self._recorded.is_cut

    def stage(self, stage: Stage) -> Iterator[float]:
        recorded = self._recorded
        positions = count()
        for done, entries in enumerate(recorded.rows(), 1):
            for entry, position in zip(entries, positions, strict=False):
                if isinstance(entry, Asked):
                    stage.add_request(0, position, position, entry)
                elif isinstance(entry, Ended):
                    stage.add_outcome(0, position, position, entry)
                else:
                    self.is_whole &= not (isinstance(entry, Filed) and entry.after_gap)
                    stage.add_change(entry)
            yield done / (recorded.last + 1 - recorded.first)
