"""The statistics of formats 1 to 3, as a summary for each class.

Those formats kept one scatter for all classes. It is dealt out to them, so that their summaries
add up to it again. No class's rows are then its own, so a class that leaves takes only a share of
every class's directions with it.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import sparse

from keras_aen.files.migrate import STRANGENESS
from keras_aen.heads import packing
from keras_aen.heads.classifier import GAINS
from keras_aen.heads.examples import DESCRIPTORS, HEAD
from keras_aen.heads.held_out import HeldOut, Measures, Scores
from keras_aen.heads.ledger import Ledger
from keras_aen.heads.novelty import UNMEASURED, expected_distance, shrunk
from keras_aen.heads.packing import Arrays, check_arrays, require
from keras_aen.heads.solver import READS, Candidate, Solver
from keras_aen.heads.statistics import UNNAMED, Group, Key, Statistics
from keras_aen.heads.summary import Summary, metric_of, principal_rows, squares

# A letter for each axis: Classes, Features, or a Rank that the file chooses.
_MEANS = {"counts": "C", "means": "CF", "centre": "F", "means_unit": "F"}
_VERSION_1 = _MEANS | {"factor": "FR", "factor_unit": "R", "spread": "F"}
_VERSION_2 = _MEANS | {"factor": "RF", "factor_unit": "F", "diagonal": "F"}
_VERSION_3 = _VERSION_2 | {"sizes": "C", "freedom": "1", "row_unit": "R"}
_SIGNED = ("means", "centre", "factor", "held_out", "record_rows", "evidence_tables")
_CANDIDATES = list(itertools.product(READS, (0.5, 0.05, 2.0), ("direction", "distance")))
# On CIFAR-10 and flowers, with 220 to 3,000 images: format 3's measures were sound up to this many
# rows for each sample, and the mean log distance of new images was this times that share.
_MOST_ROWS_A_SAMPLE = 0.25
_DISTANCE_A_SHARE = 0.78


def migrated(arrays: Arrays, classes: int, has_adapters: bool) -> Arrays:
    """Raises a `ValueError` if they are damaged."""
    if not arrays or "names" in arrays:
        return arrays
    if "spread" in arrays:
        parts = {DESCRIPTORS[0]: arrays}
    else:
        names = [HEAD, *DESCRIPTORS] if f"{HEAD}_counts" in arrays else DESCRIPTORS
        parts = {name: _under(name, arrays) for name in names}
    summaries = {name: _summaries(part, classes) for name, part in parts.items()}
    columns = summaries[DESCRIPTORS[0]].keys()
    require(all(own.keys() == columns for own in summaries.values()), "possible values in 'counts'")
    groups = {
        Key(column, UNNAMED): Group({name: own[column] for name, own in summaries.items()})
        for column in columns
    }
    statistics = Statistics(classes, groups, _ledger(arrays, has_adapters))
    return packing.packed(_with_held_out(statistics, arrays))


def _under(prefix: str, arrays: Arrays) -> Arrays:
    start = f"{prefix}_"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def _summaries(arrays: Arrays, classes: int) -> dict[int, Summary]:
    """Of the classes that have samples, by column."""
    axes = _VERSION_1 if "spread" in arrays else _VERSION_3 if "sizes" in arrays else _VERSION_2
    sizes = check_arrays(arrays, axes, _SIGNED, C=classes)
    require(sizes["R"] <= sizes["F"], f"a scatter of rank {sizes['F']} at most")
    weights = arrays["counts"].astype("float64")
    # Formats 1 and 2 kept no number of samples, but their weights have a mean of 1.
    counts = np.maximum(np.rint(arrays.get("sizes", weights)), 1)
    present = np.flatnonzero(weights)
    require(len(present), "possible values in 'counts'")
    freedoms = counts[present] - 1
    rows, diagonal = _scatter(arrays, freedoms.sum())
    rank = min(len(rows), int(freedoms.sum()))
    rows = principal_rows(rows, metric_of(squares(rows)), rank)
    shares = freedoms / max(freedoms.sum(), 1)
    ends = np.ceil(np.cumsum(shares * len(rows)) - 1e-6).astype(int)
    dealt = np.split(_mixed(rows), ends[:-1])
    means = (arrays["centre"] + arrays["means"] * arrays["means_unit"]).astype("float32")
    return {
        column: Summary(
            count=int(counts[column]),
            weight=float(weights[column]),
            mean=means[column],
            ssd=(squares(own) + share * diagonal).astype("float32"),
            rows=own,
            target_mean=np.zeros(0),
            cross=own[:0],
        )
        for column, own, share in zip(present.tolist(), dealt, shares, strict=True)
    }


def _mixed(rows: np.ndarray) -> np.ndarray:
    """Turned at random, so that no class gets the strongest directions alone.

    The weakest stay among themselves, since they stand for those that were dropped.
    """
    random = np.random.default_rng(0)
    parts = np.split(rows, [3 * len(rows) // 4])
    turned = [np.linalg.qr(random.standard_normal((len(own),) * 2))[0] @ own for own in parts]
    return random.permutation(np.concatenate(turned)).astype("float32")


def _scatter(arrays: Arrays, freedom: float) -> tuple[np.ndarray, np.ndarray]:
    """Its rows and its diagonal, as for this `freedom`."""
    rows = arrays["factor"] * arrays["factor_unit"].astype("float64")
    if "spread" in arrays:  # Format 1 kept correlations.
        rows = rows.T * arrays["spread"]
        diagonal = np.maximum(arrays["spread"].astype("float64") ** 2 - squares(rows), 0)
        scale = freedom
    elif "sizes" in arrays:
        rows *= arrays["row_unit"][:, None]
        diagonal = arrays["diagonal"]
        scale = freedom / max(arrays["freedom"][0], 1)  # A removed class stayed in the scatter.
    else:
        diagonal = arrays["diagonal"]
        scale = 1.0
    return rows * scale**0.5, diagonal * scale


def _ledger(arrays: Arrays, has_adapters: bool) -> Ledger:
    """It did not say which samples came before the adapters were trained, so all count."""
    digests, columns, weights = np.zeros(0, "uint64"), np.zeros(0, "int32"), np.zeros(0, "float32")
    if "ledger_columns" in arrays:
        sizes = check_arrays(arrays, {"ledger_columns": "N", "ledger_weights": "W"}, ())
        check_arrays(arrays, {"ledger_digests": "N"}, N=sizes["N"])
        require(sizes["W"] in (0, sizes["N"]), "a weight for each sample")
        digests, columns = arrays["ledger_digests"], arrays["ledger_columns"]
        weights = arrays["ledger_weights"] if sizes["W"] else np.ones(sizes["N"], "float32")
    count = len(digests)
    no_targets = sparse.csr_array((count, 0), dtype="float32")
    return Ledger(
        digests,
        columns,
        np.zeros(count, "int32"),
        weights,
        np.full(count, has_adapters),
        no_targets,
    )


def _with_held_out(statistics: Statistics, arrays: Arrays) -> Statistics:
    """Each class gets an equal share, since nothing says whose the results were."""
    scores = _scores(arrays)
    measures = _measures(statistics, arrays)
    count = len(statistics.groups)
    share = replace(scores, weight=scores.weight / count, support=scores.support / count)
    groups = {}
    for index, (key, group) in enumerate(statistics.groups.items()):
        own = Measures(measures.rows[index::count], measures.weights[index::count])
        groups[key] = replace(group, held_out=HeldOut(share, own, statistics.samples))
    return replace(statistics, groups=groups)


def _scores(arrays: Arrays) -> Scores:
    if "evidence_tables" not in arrays:
        return Scores()
    axes = {"evidence_tables": "2CG", "evidence_weights": "2"}
    check_arrays(arrays, axes, _SIGNED, C=len(_CANDIDATES), G=29)
    tables = arrays["evidence_tables"][:, :, ::2].transpose(1, 0, 2)  # It had twice the gains.
    tables = np.pad(tables, ((0, 0), (0, 1), (0, 0)))  # And no errors.
    names = [Candidate(*candidate).name for candidate in _CANDIDATES]
    return Scores(dict(zip(names, tables, strict=True)), *arrays["evidence_weights"].tolist())


def _measures(statistics: Statistics, arrays: Arrays) -> Measures:
    if "spread" in arrays:
        return Measures()
    solved = [shrunk(own, STRANGENESS[0]) for own in statistics.descriptors()]
    expected = np.log([expected_distance(own) for own in solved])
    freedom = max(solved[0].pooled.freedom, 1)
    if "held_out" in arrays:  # Format 2 has distances alone, under the covariance itself.
        count = check_arrays(arrays, {"held_out": "M2"}, _SIGNED)["M"]
        distances = arrays["held_out"] - np.log(freedom) - expected
        rows = np.stack([distances, np.full_like(distances, UNMEASURED)], axis=1)
        weights = np.full(count, statistics.samples / max(count, 1))
        return Measures(rows.astype("float32"), weights.astype("float32"))
    check_arrays(arrays, {"record_rows": "M22", "record_weights": "M"}, _SIGNED)
    rows, weights = arrays["record_rows"].astype("float32"), arrays["record_weights"]
    require(weights.all(), "possible values in 'record_weights'")
    # Format 3 had another unit.
    units = [(own.fitted + own.basis.residual / own.unfitted) / own.unfitted for own in solved]
    rows[:, 0] += np.log(np.maximum(np.divide(units, freedom), 1e-12)) - expected
    share = len(solved[0].pooled.rows) / freedom
    if len(rows) and arrays["late_diagonal"].any() and share > _MOST_ROWS_A_SAMPLE:
        # It subtracted each fold from a scatter that was already compressed, so held-out samples
        # looked nearer than new ones. They are moved to where new ones lie.
        rows[:, 0] += _DISTANCE_A_SHARE * share - np.average(rows[:, 0], axis=0, weights=weights)
    return Measures(rows, weights.astype("float32"))


def with_scores_of_head(statistics: Statistics, solver: Solver, kernel: np.ndarray) -> Statistics:
    """Format 2 kept no held-out scores, so its head's `kernel` stands for them.

    They lead to the candidate and the gain that are most like it, until newer ones outweigh them.
    """
    pooled = statistics.pooled(HEAD)
    means = pooled.means[pooled.present][:256]

    def centred(logits: np.ndarray) -> np.ndarray:
        logits = logits - logits.mean(axis=0)
        return (logits - logits.mean(axis=1, keepdims=True)).ravel()

    theirs = centred(means[:, : len(kernel)] @ kernel)  # It read the first columns.
    textbook = [own for own in solver.candidates if (own.reads, own.form) == (READS[0], "distance")]
    ours = [centred(scores) for scores in solver.scores(pooled, means, textbook)]
    sizes = np.linalg.norm(ours, axis=1) + 1e-12
    best = np.argmax(np.dot(ours, theirs) / sizes)
    offsets = np.log(GAINS * sizes[best] / (np.linalg.norm(theirs) + 1e-12))
    tables = {
        own.name: np.stack([offsets**2 / 4 + 2 * (own != textbook[best]), offsets / 5, 0 * offsets])
        for own in solver.candidates
    }
    results = {
        key: HeldOut(Scores(tables, group.count, group.count), task_size=statistics.samples)
        for key, group in statistics.groups.items()
    }
    return statistics.measured(results)
