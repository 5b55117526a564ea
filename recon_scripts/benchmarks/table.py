"""The results as CSV and as Markdown."""

import csv
from pathlib import Path
from typing import Any

# Column: its heading and number format in Markdown.
COLUMNS = {
    "case": ("Case", ""),
    "method": ("Method", ""),
    "setting": ("Prior and weight", ""),
    "error": ("Error", ".4f"),
    "moving_error": ("Error where moving", ".4f"),
    "ssim": ("SSIM", ".3f"),
    "readouts_right": ("Readouts right", ".1%"),
    "seconds": ("Seconds", ".1f"),
    "cpu_seconds": ("CPU seconds", ".1f"),
    "frame_rate": ("Frames a second", ".1f"),
    "peak_mb": ("Peak MB", ".0f"),
}


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(COLUMNS))
        writer.writeheader()
        writer.writerows(rows)


def markdown(rows: list[dict[str, Any]]) -> str:
    lines = [[heading for heading, _ in COLUMNS.values()], ["---:" if form else "---" for _, form in COLUMNS.values()]]
    for row in rows:
        lines.append(["" if row.get(key) is None else format(row[key], form) for key, (_, form) in COLUMNS.items()])
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
