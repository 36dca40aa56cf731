"""Settings and parameters as a table for the terminal."""

from collections.abc import Mapping
from typing import Any

from rich.table import Table
from rich.text import Text


def options_table(schemas: Mapping[str, Mapping[str, Any]]) -> Table:
    """From the JSON schema of each option, by name."""
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
    table.add_column(no_wrap=True, style="cyan")
    table.add_column()
    for name, schema in schemas.items():
        variants = [schema, *schema.get("anyOf", [])]
        choices = [str(choice) for variant in variants for choice in variant.get("enum", variant.get("examples", []))]
        meaning = schema.get("description", "") + (f" ({', '.join(choices)})" if choices else "")
        table.add_row(Text(f"{name}={as_typed(schema.get('default'))}"), Text(meaning))
    return table


def as_typed(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(as_typed, value))
    return "auto" if value is None else f"{value:g}" if isinstance(value, float) else str(value).lower()
