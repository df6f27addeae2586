"""The figures that the docs' tables are made from, kept in results.json."""

import json
import tempfile
from pathlib import Path
from typing import Any

from filelock import FileLock

HERE = Path(__file__).resolve().parent.parent
RESULTS, WORK = HERE / "results.json", HERE / "work"


def recorded() -> dict[str, Any]:
    return json.loads(RESULTS.read_text()) if RESULTS.exists() else {}


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_rounded, value))
    return float(f"{value:.5g}") if isinstance(value, float) else value


def record(table: str, row: str, figures: dict[str, Any]) -> None:
    """Add figures to a row, and print them."""
    with FileLock(Path(tempfile.gettempdir()) / "tightgrid-results.lock"):
        results = recorded()
        results.setdefault(table, {}).setdefault(row, {}).update(_rounded(figures))
        tables = (
            f" {json.dumps(name)}: {{\n"
            + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value, sort_keys=True)}" for key, value in rows.items())
            for name, rows in sorted(results.items())
        )
        RESULTS.write_text("{\n" + "\n },\n".join(tables) + "\n }\n}\n")
    print(table, row, json.dumps(_rounded(figures)), flush=True)
