"""Opens a table in any of the formats that are read."""

import re
import zipfile
from pathlib import Path

import python_calamine

from keras_aen.data import archives, documents
from keras_aen.data.finder import TABLE_FOLDERS, ImageFinder
from keras_aen.data.folders import files_in, subfolders
from keras_aen.data.source import Source
from keras_aen.data.splits import WHOLE, split_in
from keras_aen.data.strings import read_text
from keras_aen.data.tables.delimited import read_delimited, trimmed, with_header
from keras_aen.data.tables.records import from_records
from keras_aen.data.tables.table import Row, Table

MAX_BYTES = 500_000_000  # Of JSON, and of a workbook once it is unpacked.
MAX_CELLS = 50_000_000
MOST_TABLES = 20  # A folder with more has a file for each image.

_JSON = (".json", ".jsonl", ".ndjson")
_WORKBOOKS = (".xlsx", ".xlsm")
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".parquet", *_JSON, *_WORKBOOKS)

_GUESSES = ("submission", "prediction")  # Such a table's labels are placeholders.
_CELL_ADDRESS = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d*)[^>]{0,200}(?<!/)>""")


def open_tables(path: Path, source: Source, of_images: bool) -> dict[str, Table]:
    """The file's one table, or those of a workbook by the names of their sheets."""
    suffix = path.suffix.lower()
    name = f"'{archives.shown(str(path))}'"
    if suffix in _WORKBOOKS:
        return _sheets(path, name, source)
    if suffix == ".parquet":
        return {WHOLE: _parquet(path, name)}
    return {
        WHOLE: _json(path, name)
        if suffix in _JSON
        else read_delimited(path, name, source, of_images)
    }


def is_table_file(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)


def tables_in(root: Path) -> list[Path]:
    """The files in a folder, and in its `labels/` and the like, that may be tables of labels."""
    places = [root, *(path for path in subfolders(root) if path.name.lower() in TABLE_FOLDERS)]
    found = [
        file
        for place in places
        for file in files_in(place, *SUFFIXES)
        if file.suffix.lower() != ".txt" or split_in(file.stem) or "label" in file.stem.lower()
        if not any(word in file.name.lower() for word in _GUESSES)
    ]
    return sorted(found, key=lambda file: file.suffix.lower() == ".json")[:MOST_TABLES]


def _json(path: Path, name: str) -> Table:
    values = list(documents.json_values(read_text(path, MAX_BYTES), path))
    whole = values[0][1] if len(values) == 1 else None
    if isinstance(whole, list):
        return from_records(enumerate(whole, 1), name, ImageFinder.around(path), "item")
    if isinstance(whole, dict) and path.suffix.lower() == ".json" and "annotations" not in whole:
        raise ValueError(
            "Expected a list of records, or a record on each line. From pandas, save it with "
            f"`orient='records'`. Received: {name}, with the keys {str(list(whole))[:200]}"
        )
    return from_records(values, name, ImageFinder.around(path), "line")


def _parquet(path: Path, name: str) -> Table:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError as error:
        raise ImportError(
            f"Parquet files need `pip install 'keras-aen[parquet]'`. Received: {name}"
        ) from error
    try:
        with parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
                raise ValueError(f"it has more than {MAX_CELLS:,} cells")
            records = file.read().to_pylist()
    except (ArrowException, OSError, *documents.MALFORMED) as error:
        raise ValueError(
            f"Cannot read the Parquet file. Save it again. Received: {name} ({str(error)[:300]})"
        ) from error
    return from_records(enumerate(records), name, ImageFinder.around(path))


def _sheets(path: Path, name: str, source: Source) -> dict[str, Table]:
    try:
        _check_workbook(path)
        with python_calamine.CalamineWorkbook.from_path(path) as book:
            shown = python_calamine.SheetVisibleEnum.Visible
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == shown]
            sheets = {
                own: book.get_sheet_by_name(own, load_merged_cells=False).to_python(
                    skip_empty_area=False
                )
                for own in names
            }
    except Exception as error:  # Each of the zip, XML and workbook layers has errors of its own.
        raise ValueError(
            "Cannot read the workbook. Save it again as .xlsx with no password, or as CSV. "
            f"Received: {name} ({str(error)[:300]})"
        ) from error
    tables = {}
    for sheet, cells in sheets.items():
        rows = [Row(line, _shown_cells(own)) for line, own in enumerate(cells, 1)]
        if filled := [row.line for row in rows if row.cells]:
            title = f"the sheet {sheet!r} of {name}" if len(sheets) > 1 else name
            tables[sheet] = with_header(
                title, rows[filled[0] - 1 : filled[-1]], path, source, "row"
            )
    if not tables:
        raise ValueError(f"Expected a sheet with rows. Received: {name}, which is empty")
    return tables if len(tables) > 1 or source.split in tables else {WHOLE: tables.popitem()[1]}


def _shown_cells(cells: list) -> list[str]:
    if cells.count("") == len(cells):  # A stray cell may lie below a million such rows.
        return []
    # A workbook stores every number as a float.
    return trimmed([f"{own:.15g}" if isinstance(own, float) else str(own) for own in cells])


def _check_workbook(path: Path) -> None:
    """The reader fills in all cells up to the farthest, and ends the process if memory runs out."""
    with zipfile.ZipFile(path) as archive:
        members = [own for own in archive.infolist() if not own.filename.startswith("xl/media/")]
        if sum(member.file_size for member in members) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
        for member in members:
            height = width = 1
            for found in _CELL_ADDRESS.finditer(archive.read(member)):
                height = max(height, int(found[2] or 0))
                width = max(width, 26 ** min(len(found[1]), 9))
            if height * width > 2 * MAX_CELLS:
                raise ValueError(f"a sheet spans too many cells, down to row {height:,}")
