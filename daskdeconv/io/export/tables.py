"""Writing a table part by part, as CSV or Parquet."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_ROW_GROUP_BYTES = 96 * 2**20  # the writer keeps a description of each column of each group until the end


def write_csv(path: Path, parts: Iterable[pd.DataFrame]) -> None:
    """Write one or more parts with the same columns, in UTF-8. Text that looks like a formula gets an apostrophe."""
    schema, tables = _as_arrow(parts)
    with path.open("w", encoding="utf-8", newline="") as text:
        csv.writer(text, lineterminator="\n").writerow(_as_plain_text(pa.array(schema.names)).to_pylist())
    with path.open("ab") as file:
        for table in tables:
            plain = pa.table([_as_plain_text(column) for column in table.columns], schema.names)
            pyarrow.csv.write_csv(plain, file, pyarrow.csv.WriteOptions(include_header=False))


def is_exported_csv(head: bytes) -> bool:
    """Whether a file starts with the titles of a table of peaks or of features."""
    return bool(re.match(rb"(spectrum,)?(mz,height,area,snr|\d+\.\d{4,}(,\d+\.\d{4,}){2,})\b", head))


def write_parquet(path: Path, parts: Iterable[pd.DataFrame], metadata: Mapping[str, str]) -> None:
    """Write one or more parts with the same columns."""
    schema, tables = _as_arrow(parts)
    labels = [field.name for field in schema if not pa.types.is_floating(field.type)]  # only these repeat
    schema = schema.with_metadata(metadata)
    with pyarrow.parquet.ParquetWriter(path, schema, compression="zstd", use_dictionary=labels) as writer:
        waiting: list[pa.Table] = []
        size = 0
        for table in tables:
            waiting.append(table)
            size += table.get_total_buffer_size()
            if size >= _ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(waiting))
                waiting, size = [], 0
        if any(map(len, waiting)):
            writer.write_table(pa.concat_tables(waiting))


def _as_arrow(parts: Iterable[pd.DataFrame]) -> tuple[pa.Schema, Iterator[pa.Table]]:
    tables = (pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    first = next(tables)
    schema = pa.schema((field.name, _plain_type(field.type)) for field in first.schema)
    return schema, (table if table.schema == schema else table.cast(schema) for table in chain([first], tables))


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """The type of a column's values. An empty column of labels has none, and takes that of text."""
    if pa.types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    is_text = pa.types.is_null(kind) or pa.types.is_large_string(kind) or pa.types.is_binary(kind)
    return pa.string() if is_text else kind


def _as_plain_text(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    return pc.replace_substring_regex(column, _FORMULA, r"'\1") if pa.types.is_string(column.type) else column
