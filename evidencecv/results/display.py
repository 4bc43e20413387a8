"""A result as text for a terminal, and as a table for a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Collection
from html import escape
from math import floor, isfinite, log10

from evidencecv.results.diagnostics import Diagnostics
from evidencecv.results.record import Record

_LABEL_WIDTH = 14  # characters in the column of labels
_WIDTH = 100  # characters in a line of text
_MOST_DECIMALS = 10  # the decimal places shown when the error is tiny or zero
_VERDICTS = {
    "reliable": "reliable",
    "imprecise": "imprecise: the value and its error hold, but the error is above tol",
    "unreliable": "NOT RELIABLE: do not trust the value or its error",
}
_INTEGRATED = {
    "units": "as independent units",
    "field": "as a near-Gaussian field",
    "chain": "as a chain",
    "ridge": "across a thin ridge",
}


def with_error(value: float, error: float) -> str:
    """Return "value +/- error", with both rounded to the second significant digit of the error."""
    decimals = _decimals(error)
    shown = f"{error:.1e}" if 0 < error < 1e-6 else f"{error:.{decimals}f}"
    return f"{value:.{decimals}f} +/- {shown}"


def caution(verdicts: Collection[str]) -> str:
    """Return a suffix that names the worst of the `verdicts` behind a conclusion, or "" if all are reliable."""
    return " (NOT RELIABLE)" if "unreliable" in verdicts else " (imprecise)" * ("imprecise" in verdicts)


def preface(result: Record) -> str:
    """Return the sentence that states the verdict before a result's warnings, or "" if the result is reliable."""
    return "" if result.reliable else f"The estimate is {result.verdict}. "


def as_text(result: Record) -> str:
    return "\n".join(
        textwrap.fill(text, _WIDTH, initial_indent=label.ljust(_LABEL_WIDTH), subsequent_indent=" " * _LABEL_WIDTH)
        for label, text in _rows(result)
    )


def as_html(result: Record) -> str:
    left = 'style="text-align: left; vertical-align: top"'
    rows = (f"<tr><th {left}>{label}</th><td {left}>{escape(text)}</td></tr>" for label, text in _rows(result))
    return f"<table>{''.join(rows)}</table>"


def _rows(result: Record) -> list[tuple[str, str]]:
    """Return the (label, text) rows that the text and the HTML table both show."""
    found, decimals = result.diagnostics, _decimals(result.std_error)
    low, high = result.interval(0.95)
    tail = f"Pareto k {found.pareto_k:.2f}" if found.pareto_k != -float("inf") else "no heavy tail"
    controls = f"{found.num_active:,} of {found.num_controls:,} selected, variance divided by {found.control_gain:.3g}"
    return [
        ("ln Z", f"{with_error(result.log_evidence, result.std_error)} (log evidence and its standard error)"),
        *([("95% interval", f"{low:.{decimals}f} to {high:.{decimals}f}")] if result._sound else []),
        ("verdict", _VERDICTS[result.verdict]),
        *(("warning", warning) for warning in result.warnings),
        *([("information", _information(result))] if result._sound and isfinite(result.information) else []),
        *([("latents", _integrated(found))] if found.integrated_out else []),
        *([("latents", found.not_integrated_out)] if found.not_integrated_out else []),
        ("proposal", f"{found.route}, {'for the rest' if found.integrated_out else _dimensions(found)}"),
        *([("search", _search(found))] if found.num_starts else []),
        ("draws", f"{found.num_draws:,}, worth {found.effective_sample_size:,.0f} from the posterior; {tail}"),
        ("controls", controls if found.num_active else "none used"),
        ("cost", f"{result.num_evals:,} likelihood evaluations, {found.seconds:.1f} s"),
    ]


def _information(result: Record) -> str:
    nats = result.information
    decimals = 2 if nats < 10 else 1 if nats < 100 else 0
    fit = result.log_evidence + nats
    return f"{nats:.{decimals}f} nats: the prior's penalty on a mean log-likelihood of {fit:.{decimals}f}"


def _dimensions(found: Diagnostics) -> str:
    return f"in {found.dim:,} dimension{'s' * (found.dim != 1)}"


def _integrated(found: Diagnostics) -> str:
    method = next(iter(found.integrated_out.values()))
    how = _INTEGRATED.get(method, f"as {method}")
    return f"{', '.join(found.integrated_out)} integrated out {how}, {_dimensions(found)} in all"


def _search(found: Diagnostics) -> str:
    modes = f"{found.num_modes:,} mode{'s' * (found.num_modes != 1)} from {found.num_starts:,} starts"
    return f"{modes}; one that under {100 * found.smallest_basin:.2g}% of the prior leads to may be missed"


def _decimals(error: float) -> int:
    """Return the number of decimal places that shows two significant digits of `error`."""
    if not isfinite(error):
        return 2
    return min(_MOST_DECIMALS, max(0, 1 - floor(log10(error)))) if error > 0 else _MOST_DECIMALS
