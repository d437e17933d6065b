"""The books of a simulator in plain Python: which episodes it has played, and what they cost."""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rhpg_jax._core.counter import Counter
from rhpg_jax._core.types import AnyArray, Numbers
from rhpg_jax._problems import tuning
from rhpg_jax._problems.host.bridge import Batch
from rhpg_jax._problems.host.trials import Player
from rhpg_jax._protocols.result import Result
from rhpg_jax._status import Status

_tickets = itertools.count()
_NOT_FROM_CLIPPING = (
    Status.OK,
    Status.BAD_SETTINGS,
    Status.DEGENERATE_X0,
    Status.CAPPED,
    Status.HIDDEN_STATE,
    Status.STATE_JUMPS,
    Status.ZERO_AT_ONE,
)


class Entry(NamedTuple):
    """A finished episode."""

    question: bytes  # a digest
    answer: bytes
    steps: int
    clipped_steps: int


class TimeLimitFound(Exception):
    """The plant cuts episodes off sooner than was known, so the run starts again with shorter ones."""


class Host(int):
    """To compiled code, just the number of a ticket: so simulators of one size share a program, which holds none."""

    play: Player
    time_limit: int | None  # the steps after which the plant cuts an episode off
    steps_for_terminal_cost: bool = False  # whether the terminal cost of an open horizon takes a step of its own
    cut_off_after: int  # steps, in the last episode that was cut off
    longest: int  # steps in any episode
    ledger: list[Entry]  # the episodes of the call that is under way
    abandoned: list[Entry]  # those that it played before it found a time limit
    journal: dict[bytes, Entry]  # those of calls that were cut short
    best_so_far: Result | None

    @classmethod
    def of(cls, play: Player) -> "Host":
        host = cls(next(_tickets))
        host.play, host.time_limit, host.cut_off_after, host.longest = play, None, 0, 0
        host.ledger, host.abandoned, host.journal, host.best_so_far = [], [], {}, None
        return host

    def answer(self, batch: Batch, play: Player, signature: bytes, progress: Callable[[int], None]) -> None:
        """From the journal where possible. `play` is the player inside any wrappers, which `signature` names."""

        def enter(index: int, entry: Entry) -> None:
            self.ledger.append(entry)
            batch.answers[index] = np.frombuffer(entry.answer, np.uint32)
            progress(1)

        digests = [
            hashlib.blake2b(np.concatenate(words).data, digest_size=16, key=signature).digest()
            for words in batch.arguments
        ]
        new = []
        for index, digest in enumerate(digests):
            if digest in self.journal:
                enter(index, self.journal.pop(digest))
                continue
            trial, read = batch.pose(index)
            if trial.steps:  # one without steps only pads its batch, and keeps its blank answer
                new.append((index, trial, read))
        with contextlib.closing(play([trial for _, trial, _ in new])) as finished:
            for place, played in finished:
                index, _, read = new[place]
                answer = batch.to_words(read(played)).tobytes()
                digest = b"" if played.cut_off else digests[index]  # never to be answered from the journal
                enter(index, Entry(digest, answer, played.simulated_steps, played.clipped_steps))
                self._look_for_time_limit(len(played.costs) + played.warm_up, played.cut_off)

    def _look_for_time_limit(self, steps: int, cut_off: bool) -> None:
        """It shows as two episodes that are cut off after the same number of steps, which none has passed."""
        if cut_off and self.longest <= steps == self.cut_off_after != self.time_limit:
            self.time_limit = steps
            raise TimeLimitFound
        self.cut_off_after, self.longest = steps if cut_off else self.cut_off_after, max(self.longest, steps)

    @contextlib.contextmanager
    def keeping_books(self) -> Iterator[None]:
        """Around one call. If it is cut short, its episodes are kept for the next."""
        self.ledger, self.best_so_far = [], None
        try:
            yield
        except BaseException as error:
            self.journal.update((entry.question, entry) for entry in self.ledger)
            if isinstance(error, TimeLimitFound):
                self.abandoned += self.ledger
            raise
        else:
            for entry in self.abandoned:
                self.journal.pop(entry.question, None)
            self.abandoned = []
        finally:
            self.ledger = []

    def settle(self, result: Result, first: int) -> Result:
        """The result with what was really played, from entry `first` on. Runs take turns, so each has one stretch."""
        counted, status = np.ravel(result.queries), np.array(result.status).ravel()
        starts = first + np.cumsum(counted) - counted
        runs = [self.ledger[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]
        for index, entries in enumerate(runs):
            if len(entries) < counted[index]:
                status[index] = Status.INTERRUPTED
            elif _is_saturated(entries, Status(status[index])):
                status[index] = Status.SATURATED
        reused = set(map(id, self.ledger))
        runs[0] += self.ledger[:first] + [entry for entry in self.abandoned if id(entry) not in reused]

        def like(template: AnyArray, values: Numbers) -> np.ndarray:
            return np.asarray(values, template.dtype).reshape(template.shape)

        return result._with(
            status=like(result.status, status),
            simulated_steps=like(result.simulated_steps, [sum(entry.steps for entry in run) for run in runs]),
            _queries=Counter.of(like(result.queries, [len(run) for run in runs])),
        )


def _is_saturated(entries: list[Entry], status: Status) -> bool:
    recent = [entry for entry in entries if entry.steps][-tuning.RECENT_EPISODES :]
    if status not in _NOT_FROM_CLIPPING:
        return sum(entry.clipped_steps > 0 for entry in recent) > tuning.CLIPPED_EPISODES * len(recent)
    clipped, steps = sum(entry.clipped_steps for entry in recent), sum(entry.steps for entry in recent)
    return status == Status.OK and clipped > tuning.CLIPPED_STEPS * steps
