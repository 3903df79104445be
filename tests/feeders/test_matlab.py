import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchvolt.errors import InputError
from torchvolt.io.feeders.matlab import evaluate
from torchvolt.io.feeders.matpower import INDICES


def value_of(text):
    return evaluate("t.m", text, INDICES)["a"].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a = [1 -2]", [[1, -2]]),
        ("a = [1 - 2, 1-2 +3]", [[-1, -1, 3]]),
        ("a = [\n1 -2\n1 - 2 3\n]", [[1, -2], [-1, 3]]),
        (
            "a = [\n1 2 *3 4 /2 5 -1 (3 -1 +2) 7 .*2 3 - 1 8 ...\n- 1 2 ^2 6\n]",
            [[1, 6, 2, 5, -1, 4, 14, 2, 7, 4, 6]],
        ),
        ("a = [50/3 12/sqrt(3)]", [[50 / 3, 12 / math.sqrt(3)]]),
        ("b = 2; a = [b (3) (1 -2)]", [[2, 3, -1]]),
        ("a = [-2^2, 2^-1, 2^3^2, 8/2/2, 2*-3]", [[-4, 0.5, 64, 2, -6]]),
        ("a = [1., .5, 1e3, 1D-1, 4./2]", [[1, 0.5, 1000, 0.1, 2]]),
        ("a = [1 2 ... 9\n3 4\n5 6 7 8]", [[1, 2, 3, 4], [5, 6, 7, 8]]),
        ("a = [1 2; % 9 ]\n% 3\n3 4;];", [[1, 2], [3, 4]]),
        ("a = 1;\n%{\na = 2;\n%}\n", [[1]]),
        ("s = 'it''s 5% ['; c = {'}', 'x'; \"y\" 1}; a = [1 2]'", [[1], [2]]),
        ("a = [1 2 3; 4 5 6]; a(end, 2:end) = a(1, [1 2]) .* [2 3];", [[1, 2, 3], [4, 2, 6]]),
        ("a = [1 2]; b = a; b(1, 1) = 5;", [[1, 2]]),
        ("a = [1 2]; a = [a; 3 4];", [[1, 2], [3, 4]]),
        ("define_constants; a = [PD BR_X ANGMIN VG APF];", [[3, 4, 12, 6, 21]]),
        ("[~, ~, R, ~, I] = idx_bus(); a = [R I];", [[3, 1]]),
        ("function s = f()\r\ns.a = 3;\r\nend\r\n", [[3]]),
    ],
)
def test_matlab_rules(text, expected):
    assert value_of(text) == expected


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("system('echo hello');", "unknown statement"),
        ("b = eval('1');", "unknown function eval"),
        ("!ls", "unknown statement"),
        ("for k = 1:2, a = a * 2; end", "unknown statement"),
        ("[x, y] = size(a);", "unknown statement"),
        ("a = a * c;", "unknown name c"),
        ("a = a * a;", "between matrices"),
        ("a = a + [1 2 3];", "do not match"),
        ("a(3, 1) = 1;", "index"),
        ("a(1, :) = [];", "cannot fill"),
        ("a(1) = 1;", "unexpected"),
        ("a = [1 2; 3];", "columns where others have"),
        ("a = [1.2.3];", "unexpected"),
        ("a = [3i];", "unexpected"),
        ("a = [1 2", "never closed"),
        ("return; a = 2;", "after the end"),
        ("a = 1:1e12;", "limit"),
        ("a = (1:1e5) + (1:1e5)';", "limit"),
        pytest.param("a = [a a];" * 60, "limit", id="doubling"),
        pytest.param("a = " + "([" * 500, "nested", id="nesting"),
    ],
)
def test_anything_else_is_refused_by_line(statement, message):
    with pytest.raises(InputError, match=f"t.m, line 3: .*{message}"):
        value_of(f"a = [1 2];\n% a comment\n{statement}")


@settings(max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([" ", "\t", ",", " , ", " ...\n "]),
    st.sampled_from([";", "\n", ";\r\n", "; % note ] '\n", "\n\n"]),
)
def test_any_matrix_survives_any_layout(rows, between, ending):
    assert value_of("a = [\n" + "".join(between.join(map(repr, row)) + ending for row in rows) + "];") == rows


EXPRESSIONS = st.recursive(
    st.integers(1, 9).map(lambda k: f"{k}.0"),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
    ),
    max_leaves=8,
)


@settings(max_examples=40, deadline=None, database=None)
@given(EXPRESSIONS)
def test_arithmetic_agrees_with_python(text):
    try:
        expected = eval(text)
    except ZeroDivisionError:
        return
    assert value_of(f"a = [{text}]") == [[expected]]


PIECES = [
    *"ab=[](){};:,+-*/^'\"%.~ \n012",
    "...",
    "end",
    "sqrt",
    "Inf",
    "NaN",
    "[]",
    ".*",
    "a(",
    "a = ",
    "function ",
]


@settings(max_examples=150, deadline=None, database=None)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(PIECES), max_size=14).map("".join)))
def test_any_text_gives_matrices_or_a_message(text):
    try:
        found = evaluate("t.m", f"a = [1 2; 3 4]; b = {text}", INDICES)
    except InputError as error:
        found = str(error)
    if isinstance(found, str):
        assert found.startswith("t.m, line ")
    else:
        assert all(isinstance(value, str) or np.ndim(value) == 2 for value in found.values())
