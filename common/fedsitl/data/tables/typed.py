"""Parquet, SAS, Stata and SPSS. Only the wanted columns are unpacked, once their size is known."""

from typing import Any, BinaryIO

from fedsitl.data.tables.frames import frame_table
from fedsitl.data.tables.request import Request
from fedsitl.data.tables.table import Table, check_rows
from fedsitl.errors import DataError

_BYTES_A_CELL = 8


def read_parquet(stream: BinaryIO, request: Request) -> Table:
    parquet = request.library("pyarrow.parquet")
    described = parquet.ParquetFile(stream)
    titles, metadata = described.schema_arrow.names, described.metadata
    names = [titles[place] for place in request.wanted.places(titles)] or titles[:1]
    check_rows(request.file, metadata.num_rows)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = (group.column(index) for group in groups for index in range(group.num_columns))
    stored = sum(part.total_uncompressed_size for part in parts if part.path_in_schema in names)
    request.check_size(
        max(stored, metadata.num_rows * len(names) * _BYTES_A_CELL), " once unpacked"
    )
    # As dictionaries, so that one long text repeated in every row is unpacked once.
    content = parquet.ParquetFile(stream, read_dictionary=names).read(names)
    for name in names:
        for chunk in content[name].chunks:
            if hasattr(chunk, "dictionary") and len(chunk.dictionary):
                longest = max(len(str(text)) for text in chunk.dictionary.to_pylist())
                request.check_size(longest * metadata.num_rows // 4, " once unpacked")
    frame = content.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    # pandas stores an index such as the ids 1, 2, 3, … as a description, not as a column.
    for index in (described.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *titles):
            frame[index["name"]] = range(index["start"], index["stop"], index["step"])
    return frame_table(frame, request, titles)


def read_statistical(reader: str, stream: BinaryIO, request: Request) -> Table:
    """`reader` is pyreadstat's for the format. Values marked as missing come as NaN."""

    def read(**options: object) -> Any:
        stream.seek(0)
        function = getattr(request.library("pyreadstat"), reader)
        return function(stream, encoding=request.encoding, **options)

    described = read(metadataonly=True)[1]
    titles, rows = described.column_names, described.number_rows or 0
    names = [titles[place] for place in request.wanted.places(titles)] or titles[:1]
    check_rows(request.file, rows)
    width = sum(max(described.variable_storage_width[name], _BYTES_A_CELL) for name in names)
    request.check_size(rows * width, " once unpacked")
    frame, metadata = read(usecols=names)
    if reader == "read_xport" and stream.seek(0, 2) % 80:  # it holds no count of its rows
        raise DataError(f"{request.file} is cut short. Copy or export it again.")
    singles = [name for name in names if metadata.readstat_variable_types[name] == "float"]
    frame = frame.astype({name: "float32" for name in singles if frame[name].dtype == "float64"})
    return frame_table(frame, request, titles, metadata.variable_value_labels)
