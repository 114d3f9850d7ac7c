"""Which columns of a table hold what, and their values."""

import numpy as np

from daskdeconv.errors import InputError
from daskdeconv.io.formats.text.numbers import NUMBER, Unreadable, to_numbers
from daskdeconv.io.formats.text.table import INTENSITY_TITLE, MZ_TITLE, Table
from daskdeconv.io.fs.locations import Location
from daskdeconv.io.spectra import Notes
from daskdeconv.numerics.sampling import sample_rows


def numeric_columns(table: Table) -> list[int]:
    sample = [row for i in sample_rows(len(table.rows), 50) if len(row := table.rows[i]) == table.width]
    return [k for k in range(table.width) if sum(bool(NUMBER.fullmatch(row[k])) for row in sample) * 2 > len(sample)]


def column_titles(table: Table) -> list[str]:
    """A title for each column, which is empty if the heading does not fit the table."""
    if len(table.titles) == table.width:
        return table.titles
    if len(table.titles) == table.width - 1 and is_counter(table, 0):  # R gives row names no title
        return ["", *table.titles]
    return [""] * table.width


def titled_mz(table: Table) -> list[int]:
    titles = column_titles(table)
    return [k for k in numeric_columns(table) if MZ_TITLE.search(titles[k]) and not INTENSITY_TITLE.search(titles[k])]


def is_counter(table: Table, column: int) -> bool:
    """Whether a column counts the rows, from 0 or 1."""
    fields = ["".join(row[column : column + 1]) for row in table.rows]
    return fields[0] in ("0", "1") and all(field == str(n) for n, field in enumerate(fields, int(fields[0])))


def spectrum_columns(table: Table, file: Location) -> tuple[tuple[int, int], Notes]:
    """The columns of m/z and of intensity."""
    numeric = numeric_columns(table)
    titles = column_titles(table)
    mz = titled_mz(table)
    intensity = [k for k in numeric if INTENSITY_TITLE.search(titles[k])]
    if len(mz) == 1 and len(intensity) > 1:
        first = titles[intensity[0]]
        note = f"{file.name} has {len(intensity)} columns of intensities. Only the first, {first!r}, is read."
        return (mz[0], intensity[0]), (note,)
    if len(mz) == 1 and intensity:
        return (mz[0], intensity[0]), ()

    if len(numeric) == 3 and is_counter(table, numeric[0]):
        numeric = numeric[1:]
    if len(numeric) == 2 and not (mz and intensity):
        left, right = numeric
        is_swapped = mz == [right] or intensity == [left]
        return ((right, left) if is_swapped else (left, right)), ()
    if len(numeric) < 2:
        raise InputError(f"{file} has no two columns of numbers, m/z and intensity. Check that it is a spectrum.")
    commas = " Commas cannot both separate columns and mark decimals." if table.separator == "," else ""
    raise InputError(
        f"{file} has {len(numeric)} columns of numbers, as on line {table.lines[0]}, and it is not clear which to "
        f"read.{commas} Keep two, or give them the titles 'm/z' and 'intensity'."
    )


def axis_column(table: Table, file: Location) -> int:
    """The column of m/z in a list of them or in a spectrum, either of which may have row numbers."""
    numeric = numeric_columns(table)
    if len(mz := titled_mz(table)) == 1:
        return mz[0]
    if len(numeric) == 1:
        return numeric[0]
    if len(numeric) > 1 and has_row_numbers(table, file):
        return numeric[1]
    return spectrum_columns(table, file)[0][0]


def has_row_numbers(table: Table, file: Location) -> bool:
    """Whether distinct whole numbers come before a column that only rises or only falls, as no intensity does."""
    columns = numeric_columns(table)[:2]
    if len(columns) < 2 or not all(row[columns[0]].isdigit() for row in table.rows if len(row) > columns[0]):
        return False
    first, second = column_values(table, tuple(columns), file)
    steps = np.diff(second)
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    is_untitled = len(table.titles) > 0 and column_titles(table)[:2] == ["", table.titles[-1]]  # as pandas and R save
    return bool(is_untitled or (is_monotonic and len(np.unique(first)) == len(first)))


def column_values(table: Table, columns: tuple[int, ...], file: Location) -> list[np.ndarray]:
    width = table.width
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) <= max(columns) or (len(row) > width and any(map(NUMBER.fullmatch, row[width:]))):
            raise InputError(
                f"Line {line} of {file} has {len(row)} fields where the others have {width}: {' '.join(row)[:60]!r}. "
                "Correct the line, or remove it."
            )
    try:
        return to_numbers([[row[k] for row in table.rows] for k in columns], table.separator)
    except Unreadable as error:
        raise InputError(f"Line {table.lines[error.row]} of {file} {error}") from None
