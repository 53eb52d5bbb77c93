"""A sweep's outcomes, as lines for the terminal and as a CSV file."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pipeline.cli.sweep.grid import Point
from pipeline.runtime.credentials import redact
from pipeline.stages.summary import at_least, at_most

#: For each goal: its field in ``result.json``, its column, and its symbol.
_FIGURES = {
    "l2_gain": ("gamma", "gamma", "γ"),
    "region": ("scale", "scale", "scale"),
    "max_energy": ("s", "largest_s", "largest s"),
    "minimise": ("objective", "objective", "objective"),
    "maximise": ("objective", "objective", "objective"),
}
SYMBOLS = {column: symbol for _, column, symbol in _FIGURES.values()}


@dataclass(frozen=True)
class Outcome:
    point: Point
    #: as in ``result.json``; or "bad input", "failed" or "not run"
    status: str
    exit_status: int
    message: str = ""
    record: Mapping[str, Any] = field(default_factory=dict)

    @property
    def figures(self) -> dict[str, float]:
        """The number that the job optimised, by its column; empty without a design."""
        if self.status != "solved":
            return {}
        key, column, _ = _FIGURES[self.record["goal"]]
        return {column: self.record[key]}

    @property
    def sentence(self) -> str:
        said = [f"{SYMBOLS[column]} = {_shortened(column, value)}" for column, value in self.figures.items()]
        return " ".join([*(said or [f"{self.status}."]), self.message]).strip()


def figure_columns(outcomes: Sequence[Outcome]) -> list[str]:
    return [column for column in SYMBOLS if any(column in outcome.figures for outcome in outcomes)] or ["gamma"]


def table_lines(outcomes: Sequence[Outcome]) -> list[str]:
    columns = figure_columns(outcomes)
    rows = [[*outcomes[0].point.values, "status", *(SYMBOLS[column] for column in columns), "certified ε", "N"]]
    for outcome in outcomes:
        figures, epsilon = outcome.figures, _epsilon(outcome)
        rows.append(
            [
                *map(str, outcome.point.values.values()),
                outcome.status,
                *(_shortened(column, figures[column]) if column in figures else "-" for column in columns),
                "-" if epsilon is None else at_most(epsilon, 4),
                str(outcome.record.get("n_design", "-")),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def csv_bytes(outcomes: Sequence[Outcome]) -> bytes:
    """Numbers have all their digits. The byte-order mark tells a spreadsheet that the text is UTF-8."""
    columns = figure_columns(outcomes)
    rows = [
        {
            **outcome.point.values,
            "status": outcome.status,
            **{column: outcome.figures.get(column) for column in columns},
            "certified_epsilon": _epsilon(outcome),
            "n_design": outcome.record.get("n_design"),
            "D_aw": json.dumps(outcome.record["D_aw"]) if outcome.record.get("D_aw") else None,
            "folder": outcome.point.name if outcome.record else None,
            "message": outcome.message,
        }
        for outcome in outcomes
    ]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_inert, rows[0]))
    for row in rows:
        writer.writerow(_inert(cell) if isinstance(cell, str) else cell for cell in row.values())
    return text.getvalue().encode("utf-8-sig", "backslashreplace")


def _inert(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would take for a formula, a number or a date.

    In some locales a semicolon starts a new cell, whatever the quoting.
    """
    return re.sub(r"(^|;)(?=[\s\"]*(?:[=+\-@＝＋－＠]|\.?\d))", r"\1'", " ".join(redact(text).split()))


def _epsilon(outcome: Outcome) -> float | None:
    return float(outcome.record["epsilon"]) if outcome.record.get("guaranteed") else None


def _shortened(column: str, value: float) -> str:
    """Rounded to the side on which the certificate still holds."""
    if column == "objective":
        return f"{value:.7g}"
    return at_most(value) if column == "gamma" else at_least(value)
