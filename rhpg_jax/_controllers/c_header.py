"""A controller as one C99 header: its numbers, a state, and the functions reset and step."""

import re
import textwrap
from typing import NamedTuple

import numpy as np

from rhpg_jax._controllers.bumpless import sums_at_rest
from rhpg_jax._controllers.labels import Labels
from rhpg_jax._controllers.limits import Limits, rounded_inward
from rhpg_jax._controllers.wiring import Wiring
from rhpg_jax._core.types import AnyArray
from rhpg_jax._version import __version__

_WIDTH = 100  # of a line of numbers

# In all C text below, @ stands for the header's prefix, and $ for the same in capitals.

_DOT = """\
static inline @_real @_dot(const @_real *a, const @_real *b, int size)
{
    @_real sum = 0;
    for (int i = 0; i < size; i++) sum += a[i] * b[i];
    return sum;
}"""

_SHIFT_WINDOW = """\
/* Move the window on: the newest outputs come first, and then the newest inputs. */
const int first_input = ($_WINDOW - 1) * $_OUTPUTS;
for (int i = first_input - 1; i >= $_OUTPUTS; i--) state->observer[i] = state->observer[i - $_OUTPUTS];
for (int i = $_ORDER - 1; i >= first_input + $_INPUTS; i--) state->observer[i] = state->observer[i - $_INPUTS];
for (int i = 0; i < $_OUTPUTS; i++) state->observer[i] = y[i];
for (int i = 0; i < $_INPUTS; i++) state->observer[first_input + i] = u[i];"""

_ADVANCE_FILTER = """\
/* Advance the Kalman filter, with the input that is really applied. */
@_real next[$_ORDER];
for (int i = 0; i < $_ORDER; i++)
    next[i] = @_dot(@_A[i], state->observer, $_ORDER) + @_dot(@_B[i], u, $_INPUTS)
        + @_dot(@_L[i], y, $_OUTPUTS) + @_drift[i];
for (int i = 0; i < $_ORDER; i++) state->observer[i] = next[i];"""

_WINDOW_AT_REST = """\
for (int i = 0; i < $_ORDER; i++)
    state->observer[i] = y && i < ($_WINDOW - 1) * $_OUTPUTS ? y[i % $_OUTPUTS] : 0;"""

_FILTER_AT_REST = """\
for (int i = 0; i < $_ORDER; i++)
    state->observer[i] = y ? @_dot(@_rest_gain[i], y, $_OUTPUTS) + @_rest_offset[i] : 0;"""

_RESET_SUMS = """\
for (int j = 0; j < $_SUMS; j++) {
    state->sums[j] = y ? @_dot(@_rest_sum_gain[j], y, $_OUTPUTS) + @_rest_sum_offset[j] : 0;
    state->setpoint[j] = @_setpoint[j];
}"""

_ERRORS = """\
/* Integral action. */
@_real error[$_SUMS], increment[$_SUMS];
for (int j = 0; j < $_SUMS; j++)
    increment[j] = error[j] = @_dot(@_tracked[j], y, $_OUTPUTS) - state->setpoint[j];"""

_NO_WIND_UP = """\
for (int i = 0; i < $_INPUTS; i++) { /* No wind-up: leave out what would push a clipped input further. */
    const @_real push = -@_dot(@_sum_gain[i], error, $_SUMS);
    if ((u[i] > @_high[i] && push > 0) || (u[i] < @_low[i] && push < 0))
        for (int j = 0; j < $_SUMS; j++) increment[j] += @_unwind[j][i] * push;
}"""

_ADD_TO_SUMS = "for (int j = 0; j < $_SUMS; j++) state->sums[j] += increment[j];"

_CLIP = """\
/* The limits. */
for (int i = 0; i < $_INPUTS; i++) {
    if (u[i] > @_high[i]) u[i] = @_high[i];
    if (u[i] < @_low[i]) u[i] = @_low[i];
}"""


class Law(NamedTuple):
    """The parts of one controller."""

    K: AnyArray
    feedforward: AnyArray
    wiring: Wiring
    limits: Limits | None


def c_header(law: Law, labels: Labels, prefix: str, real: type[np.floating]) -> str:
    """The header's text, for numbers of the type `np.float32` or `np.float64`."""
    parts = [
        "#ifndef RHPG_$_H\n#define RHPG_$_H",
        f"typedef {'float' if real is np.float32 else 'double'} @_real;",
        _sizes(law.wiring),
        _state(law.wiring),
        *_tables(law, real),
        _DOT,
        _reset(law.wiring),
        _step(law),
        "#endif\n",
    ]
    code = "\n\n".join(parts).replace("@", prefix).replace("$", prefix.upper())
    return f"{_introduction(law, labels, prefix)}\n{code}"


def prefix_for(stem: str, name: str | None) -> str:
    """What every identifier begins with: `name`, or what C allows of the file's name."""
    if name is None:
        words = "_".join(re.findall("[A-Za-z0-9]+", stem))
        return words if words[:1].isalpha() else f"controller_{words}".rstrip("_")
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(f"name must be a letter followed by letters, digits and underscores, but it is {name!r:.60}.")
    return name


def _introduction(law: Law, labels: Labels, prefix: str) -> str:
    wiring = law.wiring
    period = "step" if labels.dt is None else f"{labels.dt:g} s"
    lines = [
        f"A linear controller, written by rhpg_jax {__version__}. It needs no library and allocates nothing.",
        "",
        f"    {prefix}_state state;",
        f"    {prefix}_reset(&state, y);     once, with the first measurement or with NULL",
        f"    {prefix}_step(&state, y, u);   every {period}: measure y, call this, apply u",
    ]
    if wiring.sums:
        lines.append("    state.setpoint[0] = ...;   at any time after the reset")
    for symbol, names in ("y", labels.outputs), ("u", labels.inputs):
        lines += [""] * bool(names) + [f'{symbol}[{i}] is "{_as_comment(name)}".' for i, name in enumerate(names)]
    return "/*\n" + "".join(f" * {line}".rstrip() + "\n" for line in lines) + " */"


def _as_comment(text: str) -> str:
    """With nothing that could end or nest a comment, break a line, or form a trigraph."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", printable)


def _sizes(wiring: Wiring) -> str:
    sizes = [
        ("OUTPUTS", wiring.outputs, "the length of y"),
        ("INPUTS", wiring.inputs, "the length of u"),
        ("WINDOW", wiring.window * (wiring.window > 1), "the measurements that an input depends on"),
        ("ORDER", wiring.observer.size, "the length of the observer's state"),
        ("SUMS", wiring.sums, "the outputs that are held at a setpoint"),
    ]
    return "\n".join(f"#define $_{name} {size} /* {meaning} */" for name, size, meaning in sizes if size)


def _state(wiring: Wiring) -> str:
    members = []
    if wiring.observer.size:
        meaning = "the earlier outputs and inputs" if wiring.filter is None else "the Kalman filter's state"
        members.append(f"@_real observer[$_ORDER]; /* {meaning} */")
    if wiring.sums:
        members += ["@_real sums[$_SUMS]; /* of tracked y - setpoint */", "@_real setpoint[$_SUMS];"]
    body = "\n".join(members) or "char unused; /* this controller remembers nothing */"
    return f"typedef struct {{\n{_indent(body)}\n}} @_state;"


def _tables(law: Law, real: type[np.floating]) -> list[str]:
    """The constant arrays, in groups that each have a comment."""
    wiring, limits = law.wiring, law.limits
    on_output, on_observer, on_sums = np.hsplit(np.asarray(law.K), [wiring.outputs, wiring.history_size])
    rest_sum_gain, rest_sum_offset = sums_at_rest(law.K, law.feedforward, wiring)
    groups: dict[str, dict[str, AnyArray]] = {
        "u is the feedforward, less each gain times what it acts on.": {
            "feedforward[$_INPUTS]": law.feedforward,
            "output_gain[$_INPUTS][$_OUTPUTS]": on_output,
            "observer_gain[$_INPUTS][$_ORDER]": on_observer,
            "sum_gain[$_INPUTS][$_SUMS]": on_sums,
        },
        "Integral action holds tracked y at the setpoint, which starts as given here.": {
            "tracked[$_SUMS][$_OUTPUTS]": wiring.tracked,
            "setpoint[$_SUMS]": wiring.setpoint,
        },
        "The sums start at rest_sum_gain y + rest_sum_offset.": {
            "rest_sum_gain[$_SUMS][$_OUTPUTS]": rest_sum_gain,
            "rest_sum_offset[$_SUMS]": rest_sum_offset,
        },
    }
    if wiring.filter is not None:
        groups["The Kalman filter's next state is A state + B u + L y + drift."] = {
            "A[$_ORDER][$_ORDER]": wiring.filter.A,
            "B[$_ORDER][$_INPUTS]": wiring.filter.B,
            "L[$_ORDER][$_OUTPUTS]": wiring.filter.L,
            "drift[$_ORDER]": wiring.filter.drift,
        }
        groups["At rest, its state is rest_gain y + rest_offset."] = {
            "rest_gain[$_ORDER][$_OUTPUTS]": wiring.filter.rest_gain,
            "rest_offset[$_ORDER]": wiring.filter.rest_offset,
        }
    if limits is not None:
        largest = float(np.finfo(real).max)
        bounds = np.clip(np.array([limits.low, limits.high], float), -largest, largest)
        low, high = rounded_inward(bounds[0], bounds[1], np.dtype(real))
        groups["The limits of u. The largest number of the type stands for no limit."] = {
            "low[$_INPUTS]": low,
            "high[$_INPUTS]": high,
        }
        groups["The pseudo-inverse of sum_gain."] = {"unwind[$_SUMS][$_INPUTS]": limits.unwind}
    texts = {
        comment: [_table(name, np.asarray(values), real) for name, values in tables.items() if values.size]
        for comment, tables in groups.items()
    }
    return ["\n".join([f"/* {comment} */", *tables]) for comment, tables in texts.items() if tables]


def _table(declaration: str, values: np.ndarray, real: type[np.floating]) -> str:
    def row(numbers: np.ndarray) -> str:
        text = ", ".join(_literal(number, real) for number in numbers)
        return textwrap.fill(f"{{{text}}}", _WIDTH, subsequent_indent=" ", break_on_hyphens=False)

    if values.ndim == 1:
        return f"static const @_real @_{declaration} = {row(values)};"
    rows = "".join(f"{row(numbers)},\n" for numbers in values)
    return f"static const @_real @_{declaration} = {{\n{_indent(rows)}}};"


def _literal(number: float, real: type[np.floating]) -> str:
    """The shortest text that gives the number back."""
    if not np.isfinite(number):
        raise ValueError("The controller holds NaN or infinity, so it cannot be run. See the result's message.")
    if abs(float(number)) > float(np.finfo(real).max):
        raise ValueError(f'The controller holds {number:.3g}, which is too large for a float. Use dtype="double".')
    rounded = real(number if abs(float(number)) >= float(np.finfo(real).tiny) else 0)  # compilers warn of underflow
    return str(rounded) + "f" * (real is np.float32)


def _reset(wiring: Wiring) -> str:
    at_rest = _WINDOW_AT_REST if wiring.filter is None else _FILTER_AT_REST
    body = [at_rest] if wiring.observer.size else []
    if wiring.sums:
        body.append(_RESET_SUMS)
    if not wiring.memory_size:
        body += ["(void)y;", "state->unused = 0;"]
    return _function(
        "Start as if the output had been y all along. With NULL for y, start from a state of zero.",
        "@_reset(@_state *state, const @_real *y)",
        "\n".join(body),
    )


def _step(law: Law) -> str:
    wiring, limited = law.wiring, law.limits is not None
    terms = ["u[i] = @_feedforward[i] - @_dot(@_output_gain[i], y, $_OUTPUTS)"]
    if wiring.observer.size:
        terms.append("@_dot(@_observer_gain[i], state->observer, $_ORDER)")
    if wiring.sums:
        terms.append("@_dot(@_sum_gain[i], state->sums, $_SUMS)")
    paragraphs = [] if wiring.memory_size else ["(void)state;"]
    paragraphs.append("for (int i = 0; i < $_INPUTS; i++)\n    " + "\n        - ".join(terms) + ";")
    if wiring.sums:
        paragraphs.append("\n".join([_ERRORS, *[_NO_WIND_UP] * limited, _ADD_TO_SUMS]))
    if limited:
        paragraphs.append(_CLIP)
    if wiring.observer.size:
        paragraphs.append(_SHIFT_WINDOW if wiring.filter is None else _ADVANCE_FILTER)
    return _function(
        "Take the newest measurement y, and write the input to u, which must be another array.",
        "@_step(@_state *state, const @_real *y, @_real *u)",
        "\n\n".join(paragraphs),
    )


def _function(comment: str, signature: str, body: str) -> str:
    return f"/* {comment} */\nstatic inline void {signature}\n{{\n{_indent(body)}\n}}"


def _indent(text: str) -> str:
    return textwrap.indent(text, "    ")
