"""Which column is which. An obvious name or an only choice decides, and else the user is asked."""

import re
from collections.abc import Collection
from typing import NoReturn

from keras_aen.data.images import has_image_suffix
from keras_aen.data.source import NoLabelsError, OtherDataError, Source
from keras_aen.data.splits import split_named
from keras_aen.data.tables.qualifiers import is_verdict
from keras_aen.data.tables.table import FILES, LABELS, ROW_NUMBER, TEXTS, Table, is_marked, value_of

_SPLIT = re.compile(r"split|subset|set|partition")
_LIKE_SPLIT = re.compile(r"dataset|usage|phase|stage|mode|fold|(data)?split(name|type)?")
_REVISED = re.compile(r"(new|true|correct(ed)?|final|fixed|clean|gold)(label|class|category)")
_SIZE = re.compile(r"(image|img|file)?(width|height|size)")
_UNSURE = re.compile(r"-1([.,]0*)?|0?[.,]\d+|\?|[ux]|n/?a|nan|un(certain|sure|known)|maybe", re.I)
_MOST_COMPARED = 100  # Columns. The rest of a wider table can only be classes.


def split_column(table: Table) -> int | None:
    for column in table.named(_SPLIT):
        if any(map(split_named, set(table.cells(column)))):
            return column
    for column in table.named(_LIKE_SPLIT):
        names = set(table.cells(column))
        if len(names) > 1 and all(map(split_named, names)):
            return column
    return None


def image_column(table: Table, source: Source) -> int:
    """The column that holds the images, or names them by path or by id."""
    if source.input is not None:
        columns = [table.column(source.input, "input")]
    else:
        labels = {table.titles.index(title) for title in source.label if title in table.titles}
        labels.update(column for names in LABELS for column in table.named(names))
        columns = [c for c in range(min(len(table.header), _MOST_COMPARED)) if c not in labels]
    found = image_columns(table, columns)
    if not found and table.named(TEXTS[0]) and source.input is None:
        columns = table.named(FILES[0])  # The numbers of texts must not match stray images.
    found = found or [column for column in columns if _names_by_id(table, column)]
    if not found:
        first = str([row.cells for row in table.rows[:2]])[:300]
        raise OtherDataError(
            "Expected rows such as 'photos/1.jpg,cat': a label, and a text, an image's path, or "
            f"the name or id of one beside the table. Received: {table.name}, in which no "
            f"column names images, and which {f'starts with {first}' if table.rows else 'is empty'}"
        )
    if source.input is None and all(ROW_NUMBER.fullmatch(table.keys[c]) for c in found):
        found = table.named(FILES[0]) or found  # Its files are missing, which must not be hidden.
    named = ([column for column in table.named(names) if column in found] for names in FILES)
    return table.only(next(filter(None, named), found), "input")


def image_columns(table: Table, columns: Collection[int]) -> list[int]:
    """Those of `columns` that plainly hold images or their files' names."""

    def is_image(cell: str) -> bool:
        return has_image_suffix(cell.partition("?")[0]) or callable(getattr(cell, "value", None))

    samples = {column: table.sample(column) for column in columns}
    return [c for c, cells in samples.items() if 2 * sum(map(is_image, cells)) >= len(cells) > 0]


def text_columns(table: Table, source: Source) -> list[int]:
    """The columns that could hold the texts."""
    if source.input is not None:
        return [table.column(source.input, "input")]
    if named := table.named(TEXTS[0]):
        return named
    columns = range(min(len(table.header), _MOST_COMPARED))
    if image_columns(table, columns) and not table.named(TEXTS[1]):
        raise OtherDataError(f"Expected texts. Received: {table.name}, which lists images")
    labels = {column for names in LABELS for column in table.named(names)}
    # Classes repeat, so their letters count once, whatever their column is called.
    letters = {
        column: sum(map(str.isalpha, "".join({cell[:500] for cell in table.sample(column)})))
        for column in columns
        if column not in labels and table.titles[column] not in source.label
        if not any(isinstance(value_of(cell), list | dict) for cell in table.sample(column)[:3])
    }
    if not any(letters.values()):
        raise OtherDataError(f"Expected a column of texts. Received: {table.name}, with none")
    named = [column for column in table.named(TEXTS[1]) if _varies(table.sample(column))]
    # An id or a person's name may have as many letters as a short text, but has fewer words.
    prose = {column: count for column, count in letters.items() if _is_prose(table.sample(column))}
    rivals = prose if named else prose or letters
    most = max((letters.get(column, 0) for column in (*named, *rivals)), default=0)
    found = [column for column, count in rivals.items() if 2 * count > most]
    return list(dict.fromkeys(named + found))


def label_columns(table: Table, taken: Collection[int | None], source: Source) -> list[int]:
    """The column of labels, or a column of 0 and 1 for each class. `taken` have other roles."""
    if source.label:
        return [table.column(title, "label") for title in source.label]
    if table.declared:
        return [table.only(table.declared, "label")]
    free = [column for column in range(len(table.header)) if column not in taken]
    values = {column: set(table.cells(column)) - {""} for column in free}
    tiers = [[column for column in table.named(names) if column in values] for names in LABELS]
    named = next(filter(None, tiers), [])
    conditions = {table.column(title, "where") for title in source.where}
    filled = [column for column in free if values[column] and column not in conditions]
    numbering = set(table.named(ROW_NUMBER)) if any(table.header) else set()
    marks = [
        column
        for column in filled
        if table.header[column] and None not in map(is_marked, values[column])
        if len(table.rows) > 2 or column not in numbering  # Two rows are numbered 0 and 1.
    ]
    if named and len(marks) > 2 and set(named) <= set(marks):
        # A class may be called `y` or `target`.
        if _are_one_hot(table, marks) or all(len(table.keys[column]) == 1 for column in marks):
            return marks
        if table.keys[named[0]] not in ("label", "class", "target"):
            table.ask(marks, "label")
    if named:
        return [_named_label(table, tiers, values)]
    others = [column for column in filled if column not in marks and column not in numbering]
    return _unnamed_label(table, marks, others, values)


def _unnamed_label(
    table: Table, marks: list[int], others: list[int], values: dict[int, set[str]]
) -> list[int]:
    """The columns of 0 and 1, which are `marks`, or else the only column that is left."""
    if len(marks + others) > 1:
        marks = [column for column in marks if not is_verdict(table.keys[column])]
        for column in others:
            unsure = [cell for cell in values[column] if is_marked(cell) is None]
            if marks and table.header[column] and all(map(_UNSURE.fullmatch, unsure)):
                refuse_mark(table, column)
    others = [column for column in others if not _SIZE.fullmatch(table.keys[column])]
    if len(marks) > 1 and all(_are_distinct(table.sample(column)) for column in others):
        return marks
    if not any(table.header) and len(others) == 5 and not _are_numbers(values[others[0]]):
        return others[:1]  # A class and its box, as Tiny ImageNet lists them.
    if not others + marks:
        raise NoLabelsError(f"Expected a column of labels. Received: {table.name}, which has none")
    fewest_first = sorted(others + marks, key=lambda own: (len(values[own]) < 2, len(values[own])))
    column = table.only(fewest_first, "label")
    cells = [cell for cell in table.cells(column) if cell]
    if len(cells) > 9 and _are_distinct(cells) and not _are_numbers(cells):
        table.ask([column], "label")  # Captions, answers or dates.
    return [column]


def refuse_mark(table: Table, column: int) -> NoReturn:
    row = next(row for row in table.rows if is_marked(row.cell(column)) is None)
    raise ValueError(
        "Expected 0 or 1 in a class's column. Replace such cells by the one that you mean, or "
        f"name the columns to use with `label`. Received: {table.name}, {table.at(row)}: "
        f"{row.cell(column)[:40]!r} under {table.titles[column][:80]!r}"
    )


def _named_label(table: Table, tiers: list[list[int]], values: dict[int, set[str]]) -> int:
    """Another such column may number, rename or group the classes, but must not cut across them."""
    named = next(filter(None, tiers))
    twins = [column for column in tiers[1] if table.keys[column].endswith("name")]
    worded = [column for column in dict.fromkeys(named + twins) if not _are_numbers(values[column])]
    column = table.only([own for own in worded if own in named] or worded or named, "label")
    others = tiers[1] if tiers[0] else [own for tier in tiers for own in tier]
    for other in (*others, *table.named(_REVISED)):
        pairs = set(zip(table.cells(column), table.cells(other), strict=True))
        if sum(map(all, pairs)) > len({ours for ours, theirs in pairs if ours and theirs}):
            table.ask([column, other], "label")
        if other not in others and any(theirs not in (ours, "") for ours, theirs in pairs):
            table.ask([other, column], "label")
    return column


def _are_one_hot(table: Table, marks: list[int]) -> bool:
    return all(sum(bool(is_marked(row.cell(c))) for c in marks) == 1 for row in table.rows)


def _names_by_id(table: Table, column: int) -> bool:
    """Where images have numbers as names, a column of classes seems to name them too."""
    cells = table.sample(column)
    is_named = any(names.fullmatch(table.keys[column]) for names in FILES)
    if not cells or not (is_named or _varies(cells)):
        return False
    return 2 * sum(map(table.finder.knows, cells)) >= len(cells)


def _is_prose(cells: list[str]) -> bool:
    """Chinese, Japanese and Thai put no spaces between words."""
    wordy = sum(cell.count(" ") > 1 or max(cell) > "\u0e00" for cell in cells)
    return 2 * wordy > len(cells) and _varies(cells)


def _varies(cells: list[str]) -> bool:
    return 2 * len(set(cells)) > len(cells)


def _are_distinct(cells: list[str]) -> bool:
    return len(set(cells)) >= 0.9 * len(cells)


def _are_numbers(cells: Collection[str]) -> bool:
    return all(re.fullmatch(r"[-+\d.,e]*\d", cell[:40]) or not cell for cell in cells)
