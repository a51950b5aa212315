"""The infos of a Gymnasium vector env, as SB3 lists them."""

from typing import Any


def infos_by_copy(info: Any, copies: int) -> list[dict[str, Any]]:
    """A dict for each copy, from a dict of arrays whose `_name` marks the copies that report `name`.

    A list, as `DictInfoToList` makes, is in that form already.
    """
    if not isinstance(info, dict):
        return list(info)
    rows: list[dict[str, Any]] = [{} for _ in range(copies)]
    for name, values in info.items():
        if name.startswith("_"):
            continue
        if isinstance(values, dict):
            values = infos_by_copy(values, copies)
        elif getattr(values, "shape", ())[:1] != (copies,):
            values = [values] * copies
        for row, value, reported in zip(rows, values, info.get(f"_{name}", [True] * copies), strict=True):
            if reported:
                row[name] = value
    return rows
