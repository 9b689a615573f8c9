"""What a job has to show: numbers, tables and figures."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mdtorch.outputs.figures import as_png
from mdtorch.runs.directory import RunDirectory
from mdtorch.solution import storage


@dataclass
class Report:
    metrics: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    figures: dict[str, Figure] = field(default_factory=dict)

    def write(self, directory: RunDirectory) -> list[Path]:
        for name, rows in self.tables.items():
            directory.write_table(f"{name}.csv", rows)
        return save_figures(self.figures, directory.path / "figures")

    def __str__(self) -> str:
        """Sentences are left to the caller, who prints them last."""
        shown = [key for key in self.metrics if not key.startswith("verdict/")]
        blocks = [format_table([{"result": key, "value": self.metrics[key]} for key in shown])]
        blocks += [format_table(rows) for rows in self.tables.values() if len(rows) <= 12]
        return "\n\n".join(block for block in blocks if block)


def save_figures(figures: dict[str, Figure], folder: Path) -> list[Path]:
    for name, figure in figures.items():
        storage.write_bytes(folder / f"{name}.png", as_png(figure))
    return [folder / f"{name}.png" for name in figures]


def format_table(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([_format(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _format(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.2e}" if 0 < abs(value) < 1e-2 else f"{value:.5g}"
    text = "" if value is None else str(value)
    return text if text.isprintable() else repr(text)
