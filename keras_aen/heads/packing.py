"""`Statistics` as the arrays of a task file, and the check of such arrays.

Arrays whose names begin alike have an entry for each group, or else the entries of one group after
those of another. Wide vectors' variances have 16 bits and their rows 8.
"""

import json
from collections.abc import Collection, Mapping, Sequence

import msgspec
import numpy as np
from scipy import sparse

from keras_aen.heads.examples import DESCRIPTORS, HEAD
from keras_aen.heads.held_out import HeldOut, Measures, Scores
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.pooled import NO_CLASS
from keras_aen.heads.rounding import EXACT_WIDTH
from keras_aen.heads.statistics import UNNAMED, Group, Key, Statistics
from keras_aen.heads.summary import Summary, metric_of

Arrays = Mapping[str, np.ndarray]

VECTORS = (HEAD, *DESCRIPTORS)

_LARGEST = 1e15  # Its square must fit a float32.
_SIGNED = ("mean", "rows", "cross", "tables", "values", "ledger_columns")
_WHOLE = ("columns", "sources", "group_counts", "ranks", "digests", "places", "lengths")

# A letter for each axis: Groups, Features, Rows, Targets, Entries, Candidates, Measures, Values.
_SUMMARY_AXES = {
    **{"mean": "GF", "spread": "GF", "spread_unit": "G", "ranks": "G"},
    **{"rows": "RF", "row_unit": "R", "target_mean": "GT", "cross": "GTF"},
}
_AXES = {
    **{f"group_{name}": "G" for name in ("columns", "sources", "counts", "weights", "task_sizes")},
    **{f"ledger_{name}": "E" for name in ("digests", "columns", "sources", "weights", "trained")},
    **{"target_places": "V2", "target_values": "V"},
    **{"score_tables": "GCXY", "score_weights": "G3"},
    **{"measure_rows": "M22", "measure_weights": "M", "measure_lengths": "G"},
}


class _Names(msgspec.Struct):
    sources: tuple[str, ...]
    candidates: tuple[str, ...]


def packed(statistics: Statistics) -> dict[str, np.ndarray]:
    keys = list(statistics.groups)
    groups = list(statistics.groups.values())
    ledger = statistics.ledger
    # A source that has left keeps no name either.
    used = {key.source for key in keys} | {statistics.sources[i] for i in set(ledger.sources)}
    sources = tuple(sorted(used))
    places = np.searchsorted(np.array(sources, object), np.array(statistics.sources, object))
    candidates, arrays = _packed_held_out([group.held_out for group in groups])
    cells = ledger.targets.tocoo()
    arrays |= {
        "names": np.frombuffer(
            json.dumps(msgspec.to_builtins(_Names(sources, candidates))).encode(), "uint8"
        ),
        "group_columns": np.array([key.column for key in keys], "int32"),
        "group_sources": np.array([sources.index(key.source) for key in keys], "int32"),
        "group_counts": np.array([group.count for group in groups], "int64"),
        "group_weights": np.array([group.weight for group in groups]),
        "ledger_digests": ledger.digests,
        "ledger_columns": _narrowed(ledger.columns),
        "ledger_sources": _narrowed(places[ledger.sources].astype("int32")),
        "ledger_weights": _narrowed(ledger.weights),
        "ledger_trained": ledger.trained.astype("uint8"),
        "target_places": np.column_stack([cells.row, cells.col]).astype("int32"),
        "target_values": cells.data.astype("float32"),
    }
    for name in statistics.widths:
        own = _packed_summaries([group.summaries[name] for group in groups])
        arrays |= {f"{name}_{key}": array for key, array in own.items()}
    return {name: np.ascontiguousarray(array) for name, array in arrays.items()}


def unpacked(arrays: Arrays, classes: int, vectors: Collection[str] = VECTORS) -> Statistics:
    """With the summaries of these `vectors`, as far as `arrays` have them."""
    names = _names(arrays)
    summaries = {
        name: _unpacked_summaries(arrays, name) for name in vectors if f"{name}_mean" in arrays
    }
    keys = zip(arrays["group_columns"].tolist(), arrays["group_sources"].tolist(), strict=True)
    held_out = _unpacked_held_out(arrays, names.candidates)
    groups = {
        Key(column, names.sources[source]): Group(
            {name: own[index] for name, own in summaries.items()}, held_out[index]
        )
        for index, (column, source) in enumerate(keys)
    }
    targets = _targets(arrays)
    shape = (len(arrays["ledger_digests"]), targets)
    ledger = Ledger(
        digests=arrays["ledger_digests"],
        columns=arrays["ledger_columns"].astype("int32"),
        sources=arrays["ledger_sources"].astype("int32"),
        weights=arrays["ledger_weights"].astype("float32"),
        trained=arrays["ledger_trained"].astype(bool),
        targets=sparse.csr_array((arrays["target_values"], arrays["target_places"].T), shape),
    )
    return Statistics(1 if targets else classes, groups, ledger, names.sources)


def source_counts(arrays: Arrays) -> dict[str, int]:
    """How many samples each source that has a name gave."""
    if not arrays:
        return {}
    counts = np.bincount(arrays["group_sources"], arrays["group_counts"])
    pairs = zip(_names(arrays).sources, counts, strict=False)
    return {name: int(count) for name, count in pairs if count and name != UNNAMED}


def source_names(arrays: Arrays) -> tuple[str, ...]:
    """Only the array `names` is needed. Formats before 4 have none."""
    return _names(arrays).sources if "names" in arrays else ()


def digests_of_source(arrays: Arrays, source: str | None) -> np.ndarray:
    if source not in source_names(arrays):
        return np.zeros(0, "uint64")
    return arrays["ledger_digests"][arrays["ledger_sources"] == source_names(arrays).index(source)]


def require(holds: object, what: str) -> None:
    """The error's text completes "The file is damaged: ..."."""
    if not holds:
        raise ValueError(f"it should have {what}")


def check(arrays: Arrays, classes: int, targets: int, widths: Mapping[str, int]) -> None:
    """Raises a `ValueError` unless `unpacked` can take these, for vectors of these `widths`."""
    require("names" in arrays, "the statistic 'names'")
    names = _names(arrays)
    sizes = check_arrays(arrays, _AXES, C=len(names.candidates))
    require(HEAD in widths or f"{HEAD}_mean" not in arrays, "a solver for its head's summaries")
    for name, width in widths.items():
        axes = {f"{name}_{key}": letters for key, letters in _SUMMARY_AXES.items()}
        own = targets if name == HEAD else 0
        rows = check_arrays(arrays, axes, G=sizes["G"], F=width, T=own)["R"]
        require(arrays[f"{name}_ranks"].sum() == rows, "a summary for each of its rows")
    require(arrays["measure_lengths"].sum() == sizes["M"], "a class for each of its measures")
    scores = arrays["score_weights"]
    positive = [arrays[f"group_{name}"] for name in ("counts", "weights", "task_sizes")]
    positive += [arrays["measure_weights"], scores[scores[:, 0] > 0, 1]]
    require(sizes["G"] and all(array.all() for array in positive), "possible values in its groups")
    require(sizes["C"] or not scores[:, 0].any(), "a name for each of its scores")
    require(arrays["ledger_digests"].dtype == "uint64", "a digest for each sample")
    keys = set(zip(arrays["group_columns"], arrays["group_sources"], strict=True))
    entries = set(zip(arrays["ledger_columns"], arrays["ledger_sources"], strict=True))
    most = 1 if targets else classes
    is_own = all(c < most and s < len(names.sources) for c, s in keys | entries)
    is_summed = all(entry in keys or entry[0] == NO_CLASS for entry in entries)
    require(arrays["ledger_columns"].min(initial=0) >= NO_CLASS, "samples of its own classes")
    require(is_own and is_summed and len(keys) == sizes["G"], "samples of its own classes")
    require((arrays["target_places"] < [sizes["E"], targets]).all(), "targets of its own samples")


def check_arrays(
    arrays: Arrays, axes: Mapping[str, str], signed: tuple[str, ...] = _SIGNED, **sizes: int
) -> dict[str, int]:
    """Returns the size of every letter.

    Args:
        axes: A letter or a digit for each axis of each array.
        signed: How the names of the arrays that may be negative end.
    """
    sizes |= {digit: int(digit) for digit in "123"}
    for name, letters in axes.items():
        require(name in arrays, f"the statistic {name!r}")
        array = arrays[name]
        kinds = "iu" if name.endswith(_WHOLE) else "iuf"
        fits = array.ndim == len(letters) and array.dtype.kind in kinds
        fits = fits and array.shape == tuple(map(sizes.setdefault, letters, array.shape))
        require(fits, f"statistics of the right shape in {name!r}")
        least = -_LARGEST if name.endswith(signed) else 0
        is_within = least <= float(array.min(initial=0)) <= float(array.max(initial=0)) <= _LARGEST
        require(is_within or name.endswith("digests"), f"possible values in {name!r}")
    return sizes


def _narrowed(array: np.ndarray) -> np.ndarray:
    """In one byte each, if that loses nothing."""
    narrow = array.clip(-128, 127).astype("int8")
    return narrow if np.array_equal(narrow, array) else array


def _names(arrays: Arrays) -> _Names:
    try:
        return msgspec.convert(json.loads(arrays["names"].tobytes()), _Names)
    except (msgspec.ValidationError, ValueError, RecursionError) as error:
        raise ValueError("it should have the names of its sources") from error


def _targets(arrays: Arrays) -> int:
    return arrays[f"{HEAD}_cross"].shape[1] if f"{HEAD}_cross" in arrays else 0


def _packed_summaries(summaries: Sequence[Summary]) -> dict[str, np.ndarray]:
    is_exact = len(summaries[0].mean) <= EXACT_WIDTH
    spreads = np.sqrt([summary.ssd for summary in summaries], dtype="float32")
    spread_units = spreads.max(axis=1) + np.float32(1e-30)
    spreads = (spreads / spread_units[:, None]).astype("float32" if is_exact else "float16")
    rows = []
    row_units = []
    for summary, spread, unit in zip(summaries, spreads, spread_units, strict=True):
        scaled = summary.rows * metric_of(_ssd(spread, unit))
        # A unit for each row keeps weak directions sharp, however often they are stored again.
        row_unit = np.abs(scaled).max(axis=1) / 127 + np.float32(1e-30)
        scaled /= row_unit[:, None]
        rows.append(scaled if is_exact else np.rint(scaled, out=scaled).astype("int8"))
        row_units.append(row_unit)
    return {
        "mean": np.array([summary.mean for summary in summaries], "float32"),
        "spread": spreads,
        "spread_unit": spread_units,
        "ranks": np.array([len(own) for own in rows], "int32"),
        "rows": np.concatenate(rows),
        "row_unit": np.concatenate(row_units),
        "target_mean": np.array([summary.target_mean for summary in summaries], "float64"),
        "cross": np.array([summary.cross for summary in summaries], "float32"),
    }


def _unpacked_summaries(arrays: Arrays, name: str) -> list[Summary]:
    own = {key: arrays[f"{name}_{key}"] for key in _SUMMARY_AXES}
    summaries = []
    for index, rows in enumerate(_slices(own["ranks"])):
        ssd = _ssd(own["spread"][index], own["spread_unit"][index])
        scaled = np.multiply(own["rows"][rows], own["row_unit"][rows, None], dtype="float32")
        scaled /= metric_of(ssd)
        summary = Summary(
            count=int(arrays["group_counts"][index]),
            weight=float(arrays["group_weights"][index]),
            mean=own["mean"][index].astype("float32", copy=False),
            ssd=ssd,
            rows=scaled,
            target_mean=own["target_mean"][index],
            cross=own["cross"][index],
            is_sorted=True,
        )
        summaries.append(summary)
    return summaries


def _ssd(spread: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return np.square(spread.astype("float32") * np.float32(unit))


def _packed_held_out(results: Sequence[HeldOut]) -> tuple[tuple[str, ...], dict[str, np.ndarray]]:
    scores = [own.scores for own in results]
    shapes = {name: table.shape for own in scores for name, table in own.tables.items()}
    tables = np.zeros((len(scores), len(shapes), *next(iter(shapes.values()), (0, 0))), "float32")
    for index, own in enumerate(scores):
        if own.weight:
            tables[index] = [own.table(name) for name in shapes]
    measures = Measures.joined(own.measures for own in results)
    return tuple(shapes), {
        "score_tables": tables,
        "score_weights": np.array([[own.weight, own.support, own.relative] for own in scores]),
        "measure_rows": measures.rows,
        "measure_weights": measures.weights,
        "measure_lengths": np.array([len(own.measures) for own in results], "int32"),
        "group_task_sizes": np.array([own.task_size for own in results], "float64"),
    }


def _unpacked_held_out(arrays: Arrays, candidates: Sequence[str]) -> list[HeldOut]:
    results = []
    for index, rows in enumerate(_slices(arrays["measure_lengths"])):
        weights = arrays["score_weights"][index].tolist()
        tables = zip(candidates, arrays["score_tables"][index], strict=True) if weights[0] else ()
        measures = Measures(arrays["measure_rows"][rows], arrays["measure_weights"][rows])
        task_size = float(arrays["group_task_sizes"][index])
        results.append(HeldOut(Scores(dict(tables), *weights), measures, task_size))
    return results


def _slices(lengths: np.ndarray) -> list[slice]:
    ends = np.cumsum(lengths).tolist()
    return list(map(slice, [0, *ends], ends))
