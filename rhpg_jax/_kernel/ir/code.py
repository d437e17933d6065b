"""One LLVM function as text, with structured control flow."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

from rhpg_jax._kernel import tuning

T = TypeVar("T")


class Obstacle(ValueError):
    """Why a loop cannot be fused. The message completes "The kernel cannot be used: ..."."""


def too_large(what: str) -> Obstacle:
    return Obstacle(f"the loop is too large to unroll, with {what}")


class Code:
    """The body of a function in which a value is either one number, or a vector of `lanes` numbers.

    A vector is cut into `parts` that each fill a register, and an operation is written for all parts in a row. The
    processor then always has independent work at hand, which it lacks when LLVM does the cutting.
    It is written with typed pointers and no `splat` constants, which every LLVM from 14 on reads.
    """

    def __init__(self, platform: str, width: int = 1, parts: int = 1) -> None:
        self.platform, self.width, self.parts, self.lanes = platform, width, parts, width * parts
        self.active: Any = None  # a bit for each lane whose results count; None if there is just one lane
        self.conjunctions: dict[tuple[str, ...], Any] = {}  # the two sides of each "and", by its names
        self.thread: Any = None  # this thread's place in its warp, if the threads of a GPU's warp share one run
        self.declarations: set[str] = set()
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._scopes: list[dict[Hashable, object]] = [{}]
        self._in_entry: dict[str, str] = {}
        self._names = 0

    def __len__(self) -> int:
        return len(self._lines)

    def text(self, signature: str, returns: str = "void") -> str:
        lines = [*sorted(self.declarations), f"define {signature} {{", "entry:", *self._entry, *self._lines]
        return "\n".join([*lines, f"ret {returns}", "}", ""])

    def write(self, line: str) -> None:
        if len(self._lines) > tuning.MAX_INSTRUCTIONS * self.parts:
            raise too_large(f"over {tuning.MAX_INSTRUCTIONS:,} operations")
        self._lines.append(line)

    def assign(self, instruction: str) -> str:
        name = f"%{self._fresh('v')}"
        self.write(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """As `assign`, but an earlier copy of the instruction serves if there is one."""
        return self.once(instruction, lambda: self.assign(instruction))

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` returned for this key at a place that always runs before this one, or else a new result."""
        for scope in self._scopes:
            if key in scope:
                return cast(T, scope[key])
        built = self._scopes[-1][key] = build()
        return built

    def at_entry(self, instruction: str, *, shared: bool) -> str:
        """Assign before everything else: for stack space, and for constants."""
        if not shared or instruction not in self._in_entry:
            self._in_entry[instruction] = f"%{self._fresh('e')}"
            self._entry.append(f"{self._in_entry[instruction]} = {instruction}")
        return self._in_entry[instruction]

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """Run a block if an `i1` holds. What it computes must leave through memory."""
        inside, after = self._fresh("then"), self._fresh("after")
        self.write(f"br i1 {condition}, label %{inside}, label %{after}")
        with self._block(inside, then=after):
            yield
        self.write(f"{after}:")

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[[str], None]]:
        """Repeat a block. It is given a function that leaves the loop if an `i1` holds."""
        head, after = self._fresh("loop"), self._fresh("after")

        def leave_if(condition: str) -> None:
            rest = self._fresh("rest")
            self.write(f"br i1 {condition}, label %{after}, label %{rest}")
            self.write(f"{rest}:")

        self.write(f"br label %{head}")
        with self._block(head, then=head):
            yield leave_if
        self.write(f"{after}:")

    @contextlib.contextmanager
    def only(self, active: object) -> Iterator[None]:
        """Within the block, only these lanes count. The others compute on, but hold up no loop."""
        outer, self.active = self.active, active
        yield
        self.active = outer

    def checkpoint(self) -> Callable[[], None]:
        """A function that takes back all that is written from now on."""
        length, scope = len(self._lines), dict(self._scopes[-1])

        def roll_back() -> None:
            del self._lines[length:]
            self._scopes[-1] = dict(scope)

        return roll_back

    @contextlib.contextmanager
    def _block(self, label: str, *, then: str) -> Iterator[None]:
        self.write(f"{label}:")
        self._scopes.append({})
        yield
        self._scopes.pop()
        self.write(f"br label %{then}")

    def _fresh(self, stem: str) -> str:
        self._names += 1
        return f"{stem}{self._names}"
