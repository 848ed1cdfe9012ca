"""Writes the numbers behind a figure."""

import csv


def write_table(stem, rows):
    """Into `stem`.csv, from mappings that have the same keys."""
    stem.parent.mkdir(exist_ok=True)
    with stem.with_suffix(".csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0], lineterminator="\n")
        table.writeheader()
        table.writerows(rows)
