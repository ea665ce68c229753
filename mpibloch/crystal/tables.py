"""The tables of numbers that come with the package."""

import csv
from functools import cache
from importlib.resources import files


@cache
def table_rows(name: str) -> list[dict[str, str]]:
    lines = files(__package__).joinpath(f"{name}.csv").read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))
