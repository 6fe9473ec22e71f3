"""Whether the setting in `sweep.over` can be an x axis."""

from typing import Any

from .registry import FAMILIES, built_in_kinds, known_keys
from .tables import FIXED_TABLES, Top
from .text.source import nearest

Tables = dict[str, dict[str, Any]]


def _takes_no_number(name: str) -> bool:
    table, _, key = name.partition(".")
    owners = built_in_kinds(table).values() if table in FAMILIES else [FIXED_TABLES[table]]
    answers = [owner.takes_number(key) for owner in owners if key in owner.model_fields]
    return key in ("kind", "plugin") or (bool(answers) and not any(answers))


def not_an_axis(over: str, tables: Tables) -> str | None:
    """Why `over` names nothing that can take a number for each point, if it does not."""
    table, _, key = over.partition(".")
    if (key or table) in ("snr_db", "snr") and table in ("sweep", "snr_db", "snr"):
        return "but SNR is the x axis when sweep.over is left out. Remove it, and list the SNRs in sweep.snr_db."
    if over in Top.model_fields or table == "sweep":
        fix = "For other random numbers, run the scenario once for each seed." if over == "seed" else "Remove it."
        return f"which says how to simulate and is no setting of the system, so it cannot be the x axis. {fix}"
    if "plugin" in tables.get(table, {}) and key not in ("kind", "plugin", ""):
        return None
    keys = {f"{name}.{key}" for name in tables for key in known_keys(name) | set(tables[name])}
    if over in keys:
        if _takes_no_number(over):
            return "which takes no single number. To compare its values, give each its own [[curve]]."
        return None
    keys = {name for name in keys if not _takes_no_number(name)}
    guess = next((name for name in sorted(keys) if name.endswith(f".{over}")), nearest(over, keys))
    if guess is None:
        return f"which is no setting. Name a key of one of {', '.join(tables)}, as in channel.speed_kmh."
    return f"which is no setting. Did you mean {guess}?"
