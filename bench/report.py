"""What a section finds, and its form as Markdown that also reads well in a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass

Cell = str | float


def show(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    if abs(cell) >= 100 or cell == int(cell):
        return f"{cell:,.0f}"
    return f"{cell:.1f}" if abs(cell) >= 10 else f"{cell:.2f}"


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def markdown(self) -> str:
        lines = [list(self.columns), *([show(cell) for cell in row] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        is_text = [all(isinstance(cell, str) for cell in column) for column in zip(*self.rows, strict=True)]
        layout = list(zip(widths, is_text, strict=True))
        lines.insert(1, ["-" * (width - 1) + ("-" if text else ":") for width, text in layout])

        def pad(line: list[str]) -> str:
            cells = zip(line, layout, strict=True)
            return " | ".join(cell.ljust(width) if text else cell.rjust(width) for cell, (width, text) in cells)

        return f"{self.title}:\n\n" + "\n".join(f"| {pad(line)} |" for line in lines)


@dataclass(frozen=True)
class Target:
    case: str
    value: float
    must: float
    goal: float | None = None
    at_least: bool = False
    obstacle: str = ""
    """What stands in the way, to be shown if it is missed."""

    def reaches(self, limit: float) -> bool:
        return self.value >= limit if self.at_least else self.value <= limit

    def verdict(self, limit: float | None) -> list[Cell]:
        if limit is None:
            return ["", ""]
        return [f"{'≥' if self.at_least else '≤'} {limit:g}", "met" if self.reaches(limit) else "MISSED"]


def targets_table(targets: Sequence[Target]) -> Table:
    rows = [[it.case, it.value, *it.verdict(it.must), *it.verdict(it.goal)] for it in targets]
    return Table("Targets", ["Case", "Measured", "Must", "", "Goal", ""], rows)


@dataclass(frozen=True)
class Chart:
    """Lines over labelled points, on a logarithmic scale."""

    name: str
    title: str
    labels: Sequence[str]
    lines: dict[str, list[float]]


@dataclass(frozen=True)
class Skipped:
    reason: str


Finding = Table | Target | Chart | Skipped
