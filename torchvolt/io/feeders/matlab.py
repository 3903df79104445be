"""The arithmetic of a MATPOWER case file, worked out without running it.

Only assignments of real matrices are understood. There are no loops and no calls beyond a few elementwise
functions, and the number of values computed is bounded, so a file can do nothing but describe matrices.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NoReturn

import numpy as np

from torchvolt.errors import InputError
from torchvolt.io.feeders.matlab_tokens import Token, tokens

MAX_VALUES = 20_000_000
MAX_NESTING = 25
MAX_VARIABLES = 1000

Value = np.ndarray | str

_FUNCTIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_SEPARATORS = ("newline", ";", ",")
_ENDINGS = ("end", "endfunction", "return")


def evaluate(
    name: str,
    text: str,
    indices: Mapping[str, Mapping[str, int]],
    amend: Callable[[str, np.ndarray], np.ndarray] = lambda _, matrix: matrix,
) -> dict[str, Value]:
    """The fields of the struct that the file returns or, if it has none, its variables.

    `indices` holds what the functions that name columns return. `amend` may alter a matrix on assignment.
    """
    with np.errstate(all="ignore"):
        return _Reader(name, text, indices, amend).read()


def _scalar(value: float | int) -> np.ndarray:
    return np.full((1, 1), float(value))


class _Reader:
    def __init__(
        self, name: str, text: str, indices: Mapping[str, Mapping[str, int]], amend: Callable
    ) -> None:
        self.name, self.indices, self.amend = name, indices, amend
        self.lines = re.split(r"\r\n|\r|\n", text)
        self.stream = tokens(self.lines)
        self.token, self.following = next(self.stream), next(self.stream)
        self.line = 1
        self.variables: dict[str, Value] = {}
        self.extents: list[int] = []
        self.budget, self.nesting = MAX_VALUES, 0

    def fail(self, cause: str, line: int | None = None) -> NoReturn:
        line = line or self.line
        raise InputError(
            f"{self.name}, line {line}: {cause}: {' '.join(self.lines[line - 1][:200].split())!r}"
        )

    def take(self, kind: str | None = None) -> Token:
        token = self.token
        self.line = token.line
        if kind is not None and token.kind != kind:
            self.unexpected(token)
        self.token, self.following = self.following, next(self.stream)
        return token

    def accept(self, *kinds: str) -> Token | None:
        return self.take() if self.token.kind in kinds else None

    def unexpected(self, token: Token) -> NoReturn:
        what = {"eof": "end of file", "newline": "end of line"}.get(token.kind, repr(token.text[:40]))
        self.fail(f"unexpected {what}; only matrices and arithmetic on them are read", token.line)

    def spend(self, values: float | int) -> None:
        if not values <= self.budget:
            self.fail(f"the file computes more than the limit of {MAX_VALUES:,} values")
        self.budget -= int(values)

    def read(self) -> dict[str, Value]:
        struct, started, ended = "mpc", False, False
        while self.token.kind != "eof":
            if self.accept(*_SEPARATORS):
                continue
            if self.token.text in _ENDINGS:
                ended = bool(self.take())
            elif ended:
                self.fail("a statement after the end of the function is not supported", self.token.line)
            elif self.token.text == "function" and not started:
                struct = self.header()
            else:
                self.statement()
            started = True
            if len(self.variables) > MAX_VARIABLES:
                self.fail(f"the file sets more than the limit of {MAX_VARIABLES} variables")
            if self.token.kind not in (*_SEPARATORS, "eof"):
                self.unexpected(self.token)
        prefix = f"{struct}."
        found = {
            key.removeprefix(prefix): value for key, value in self.variables.items() if key.startswith(prefix)
        }
        return found or self.variables

    def header(self) -> str:
        self.take()
        outputs = self.names("]") if self.accept("[") else [self.take("name").text]
        self.take("=")
        self.take("name")
        if self.accept("("):
            self.names(")")
        return outputs[0] if len(outputs) == 1 else "mpc"

    def names(self, closing: str) -> list[str]:
        found = []
        while not self.accept(closing):
            found.append((self.accept("~") or self.take("name")).text)
            self.accept(",")
        return found

    def statement(self) -> None:
        first = self.take()
        if first.kind == "[":
            outputs = self.names("]")
            self.take("=")
            columns = self.indices.get(self.take("name").text, {})
            if len(outputs) > len(columns) or not columns:
                self.fail(f"unknown statement; only {', '.join(self.indices)} may be called", first.line)
            if self.accept("("):
                self.take(")")
            self.variables |= {key: _scalar(i) for key, i in zip(outputs, columns.values(), strict=False)}
        elif first.text == "define_constants":
            self.variables |= {key: _scalar(i) for named in self.indices.values() for key, i in named.items()}
        elif first.kind == "name" and self.accept("="):
            if any(key.startswith(f"{first.text}.") for key in self.variables):
                self.fail("replacing a whole struct is not supported")
            value = self.cell() if self.token.kind == "{" else self.value()
            self.variables[first.text] = value if isinstance(value, str) else self.amend(first.text, value)
        elif first.kind == "name" and first.text in self.variables and self.accept("("):
            self.assign_part(first.text)
        else:
            self.fail("unknown statement; a case file is read as data and never run")

    def assign_part(self, key: str) -> None:
        matrix = self.variable(key)
        where = self.subscripts(matrix)
        self.take("=")
        value, shape = self.expression(), matrix[where].shape
        # MATLAB lets a row fill a column.
        if value.size != 1 and value.shape != shape and not (1 in shape and value.shape == shape[::-1]):
            self.fail(f"a {value.shape} matrix cannot fill {shape} cells")
        self.spend(matrix.size)
        self.variables[key] = matrix = matrix.copy()
        matrix[where] = value if value.size == 1 else value.reshape(shape)

    def cell(self) -> str:
        """Cell arrays hold only names, which are not needed."""
        self.take()
        while not self.accept("}"):
            if not self.accept("text", "number", "+", "-", *_SEPARATORS):
                self.unexpected(self.token)
        return "a cell array"

    def value(self) -> Value:
        text = self.accept("text")
        return text.text[1:-1] if text else self.expression()

    def expression(self, in_matrix: bool = False) -> np.ndarray:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(f"brackets are nested more than {MAX_NESTING} deep")
        parts = [self.sum(in_matrix)]
        while len(parts) < 3 and self.accept(":"):
            parts.append(self.sum(in_matrix))
        self.nesting -= 1
        return parts[0] if len(parts) == 1 else self.range(parts)

    def range(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        if any(part.size != 1 for part in parts):
            self.fail("a range needs single numbers")
        start, stop, step = parts[0].flat[0], parts[-1].flat[0], parts[1].flat[0] if len(parts) == 3 else 1.0
        count = float(np.maximum(np.floor((stop - start) / step + 1e-10) + 1, 0))
        self.spend(count)
        return (start + step * np.arange(int(count)))[None]

    def sum(self, in_matrix: bool) -> np.ndarray:
        value = self.product(in_matrix)
        while self.token.kind in ("+", "-"):
            # [1 -2] has two cells, and [1 - 2] has one.
            if in_matrix and self.token.spaced and not self.following.spaced:
                break
            value = self.apply(self.take().kind, value, self.product(in_matrix))
        return value

    def product(self, in_matrix: bool) -> np.ndarray:
        value = self.sign() * self.power(in_matrix)
        while operator := self.accept("*", "/", ".*", "./"):
            value = self.apply(operator.kind, value, self.sign() * self.power(in_matrix))
        return value

    def sign(self) -> float:
        sign = 1.0
        while token := self.accept("+", "-"):
            sign *= -1 if token.kind == "-" else 1
        return sign

    def power(self, in_matrix: bool) -> np.ndarray:
        value = self.operand(in_matrix)
        while operator := self.accept("^", ".^", "'", ".'"):
            if operator.kind.endswith("'"):
                value = value.T
            else:
                value = self.apply(operator.kind, value, self.sign() * self.operand(in_matrix))
        return value

    def apply(self, operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        sizes = {"*": min(left.size, right.size), "/": right.size, "^": left.size * right.size}
        if sizes.get(operator, 1) != 1:
            self.fail(f"{operator} between matrices is not supported; .{operator} works cell by cell")
        if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
            self.fail(f"the sizes {left.shape} and {right.shape} do not match")
        self.spend(math.prod(np.broadcast_shapes(left.shape, right.shape)))
        return _OPERATORS[operator[-1]](left, right)

    def operand(self, in_matrix: bool) -> np.ndarray:
        token = self.take()
        if token.kind == "number":
            return _scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "(":
            return self.enclosed()
        if token.kind == "[":
            return self.matrix()
        if token.kind != "name":
            self.unexpected(token)
        called = not (in_matrix and self.token.spaced) and self.accept("(")
        if token.text in self.variables:
            matrix = self.variable(token.text)
            value = matrix[self.subscripts(matrix)] if called else matrix
        elif called and token.text in _FUNCTIONS:
            value = _FUNCTIONS[token.text](self.enclosed())
        elif not called and token.text in _CONSTANTS:
            value = _scalar(_CONSTANTS[token.text])
        elif not called and token.text == "end" and self.extents:
            value = _scalar(self.extents[-1])
        else:
            self.fail(f"unknown {'function' if called else 'name'} {token.text[:40]}")
        self.spend(value.size)
        return value

    def enclosed(self) -> np.ndarray:
        value = self.expression()
        self.take(")")
        return value

    def variable(self, key: str) -> np.ndarray:
        value = self.variables[key]
        if isinstance(value, str):
            self.fail(f"{key} is not a matrix of numbers")
        return value

    def subscripts(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        chosen = []
        for extent, closing in zip(matrix.shape, ",)", strict=True):
            self.extents.append(extent)
            index = np.arange(1.0, extent + 1) if self.accept(":") else self.expression().ravel("F")
            self.extents.pop()
            self.take(closing)
            if not ((index >= 1) & (index <= extent) & (index == index.round())).all():
                self.fail(f"an index is not a whole number from 1 to {extent}")
            chosen.append(index.astype(int) - 1)
        self.spend((len(chosen[0]) + 1) * (len(chosen[1]) + 1))
        return np.ix_(*chosen)

    def matrix(self) -> np.ndarray:
        opened, rows = self.line, []
        while not self.accept("]"):
            if self.token.kind == "eof":
                self.fail("this [ is never closed", opened)
            if not self.accept("newline", ";") and (row := self.row()).size:
                rows.append((self.line, row))
        if not rows:
            return np.zeros((0, 0))
        widths = [row.shape[1] for _, row in rows]
        usual = int(np.bincount(widths).argmax())
        for (line, _), width in zip(rows, widths, strict=True):
            if width != usual:
                self.fail(f"this row has {width} columns where others have {usual}", line)
        self.spend(sum(row.size for _, row in rows))
        return np.vstack([row for _, row in rows])

    def row(self) -> np.ndarray:
        cells = []
        while self.token.kind not in ("newline", ";", "]", "eof"):
            plain = self.accept("cells")
            cells.append(
                np.array([plain.text.split()], dtype=float) if plain else self.expression(in_matrix=True)
            )
            if not self.accept(",") and not self.token.spaced and self.token.kind not in (";", "]"):
                self.unexpected(self.token)
        cells = [cell for cell in cells if cell.size]
        if len({len(cell) for cell in cells}) > 1:
            self.fail("the parts of this row differ in height")
        return np.hstack(cells) if cells else np.zeros((0, 0))
