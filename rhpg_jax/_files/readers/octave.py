"""Octave's text format, which is what its `save` writes by default."""

import math
import re
from pathlib import Path

import numpy as np

from rhpg_jax._files.limits import MAX_VALUES, Budget, OverLimit, damage_explained
from rhpg_jax._files.names import plain_text
from rhpg_jax._files.readers import contents

VARIABLE = re.compile(rb"^[#%] *name: *(.*?) *\n\s*[#%] *type: *(?:global )?(.*?) *$", re.MULTILINE)
_KEYWORD = re.compile(rb"\s*[#%] *(?!name:)(\w+): *(.*)\n?")
_COMMENT = re.compile(rb"^[#%].*", re.MULTILINE)
_NUMERIC = re.compile(
    r"(sparse |float |null_)?(complex )?(u?int\d+ |bool |diagonal |permutation )?(scalar|matrix)|bool"
)


def read_octave_text(path: Path, text: bytes, budget: Budget) -> contents.Workspace:
    """`text` is in UTF-8 or a code page, with lines that end in a line feed. Octave counts a string in bytes."""
    parser, variables = _Parser(text, budget), contents.Workspace()
    with damage_explained(path, "an Octave text"):
        while VARIABLE.search(text, parser.position):
            name, value = parser.variable(0)
            variables[name] = value
    return variables


class _Parser:
    def __init__(self, text: bytes, budget: Budget) -> None:
        self.text, self.budget, self.position, self.values = text, budget, 0, 0

    def variable(self, depth: int) -> tuple[str, object]:
        self.budget.charge(parts=1, depth=depth)
        if not (start := VARIABLE.search(self.text, self.position)):
            raise EOFError("it ends in the middle of a struct or a cell")
        name, kind = (part.decode("latin-1") for part in start.groups())
        self.position = start.end()
        if kind.endswith("string"):
            return name, self._string()
        keywords = self._keywords()
        if kind == "cell":
            count = math.prod(self._shape(keywords))
            return name, contents.items([self.variable(depth + 1)[1] for _ in range(count)], "{}")
        if kind in ("scalar struct", "struct", "class"):
            return name, self._record(kind, keywords, depth)
        body = self._body()
        if kind == "function handle":
            for _ in range(int(captured[1]) if (captured := re.search(rb"^# length: (\d+)", body, re.M)) else 0):
                self.variable(depth + 1)
            return name, contents.FUNCTION
        if not (_NUMERIC.fullmatch(kind) or kind.endswith("range") or "complex" in kind):
            return name, contents.other_object(kind)
        if "complex" in kind:
            return name, contents.Unreadable("is complex; it must be real")
        try:
            return name, self._matrix(kind, keywords, self._numbers(body))
        except OverLimit:
            raise
        except (ValueError, IndexError, KeyError):
            line = self.text.count(b"\n", 0, start.start()) + 1
            raise ValueError(f"the numbers of {plain_text(name)}, at line {line}, do not fit its heading") from None

    def _keywords(self) -> dict[str, str]:
        keywords = {}
        while found := _KEYWORD.match(self.text, self.position):
            keywords[found[1].decode()] = found[2].decode("latin-1").strip()
            self.position = found.end()
            if found[1] == b"ndims":  # the shape follows on a line of its own
                keywords["shape"] = self._take(self.text.index(b"\n", self.position) + 1 - self.position).decode()
                break
        return keywords

    def _shape(self, keywords: dict[str, str]) -> tuple[int, ...]:
        sizes = keywords.get("shape", "").split()[:64] or [keywords.get(key, "1") for key in ("rows", "columns")]
        if min(shape := tuple(map(int, sizes))) < 0:
            raise ValueError("a size is negative")
        return shape

    def _take(self, length: int) -> bytes:
        start, self.position = self.position, self.position + max(length, 0)
        return self.text[start : self.position]

    def _body(self) -> bytes:
        following = VARIABLE.search(self.text, self.position)
        return self._take((following.start() if following else len(self.text)) - self.position)

    def _string(self) -> np.ndarray:
        """Its rows are taken by their length, as they may hold anything, even what looks like a variable."""
        rows = []
        while found := _KEYWORD.match(self.text, self.position):
            self.budget.charge(parts=1)
            self.position = found.end()
            if found[1] == b"length":
                rows.append(self._take(int(found[2])))
        return np.array([row.decode("utf-8", "replace").strip()[:1000] for row in rows[:2]], str)

    def _record(self, kind: str, keywords: dict[str, str], depth: int) -> object:
        keywords |= self._keywords()
        fields = dict(self.variable(depth + 1) for _ in range(int(keywords["length"])))
        if kind == "class":
            is_needed = keywords["classname"] in (*contents.STATE_SPACE_CLASSES, "lti")
            if not is_needed:
                return contents.other_object(keywords["classname"])
            return fields if keywords["classname"] == "lti" else contents.as_system(fields)
        if kind == "scalar struct" or not fields:
            return fields
        columns = [column for column in fields.values() if isinstance(column, contents.Items)]
        if len(columns) < len(fields):
            return contents.TOO_MANY_ENTRIES
        rows = zip(*(column.values() for column in columns), strict=True)  # each field is stored as a cell
        return contents.items([dict(zip(fields, row, strict=True)) for row in rows], "()")

    def _numbers(self, body: bytes) -> np.ndarray:
        body = _COMMENT.sub(b"", body).replace(b"NA", b"NaN")
        is_space = np.frombuffer(b" " + body, np.uint8) <= ord(" ")
        self.values += (count := int(np.count_nonzero(is_space[:-1] & ~is_space[1:])))
        if self.values > MAX_VALUES:
            raise OverLimit(f"holds more than the limit of {MAX_VALUES:,} values")
        return np.fromiter((float(word[0]) for word in re.finditer(rb"\S+", body)), float, count)

    def _matrix(self, kind: str, keywords: dict[str, str], numbers: np.ndarray) -> object:
        import scipy.sparse

        if kind.endswith("range"):
            base, limit, step = numbers[:3]
            count = (limit - base) / step * (1 + 1e-15) + 1 if step else limit
            if not count <= MAX_VALUES:
                raise OverLimit(f"holds more than the limit of {MAX_VALUES:,} values")
            self.budget.charge(8 * max(count, 0))
            return (base + step * np.arange(int(count)))[None]
        shape = self._shape(keywords)
        if kind.startswith("sparse"):
            rows, columns, values = numbers.reshape(int(keywords["nnz"]), 3).T
            return scipy.sparse.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape)
        places = np.arange(len(numbers))
        if "diagonal" in kind:
            return scipy.sparse.coo_array((numbers.reshape(min(shape)), (places, places)), shape)
        if "permutation" in kind:
            size = int(keywords["size"])
            matrix = scipy.sparse.coo_array((np.ones(size), (numbers.astype(int) - 1, places)), (size, size))
            return matrix if keywords["orient"] == "c" else matrix.T
        return numbers.reshape(shape, order="F" if "shape" in keywords else "C")
