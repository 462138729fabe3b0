"""`Sums` as the arrays of a task file, and the check of such arrays."""

from collections.abc import Mapping

import numpy as np

from keras_aen.heads.sums import Sums

Arrays = Mapping[str, np.ndarray]

_MOST_EXACT_BYTES = 1_000_000
_LARGEST = 1e15  # Its square must fit a float32.
_NOT_NEGATIVE = ("counts", "sizes", "freedom", "diagonal", "spread", "unit", "columns", "weights")

# A letter for each axis: Classes, Dimensions of the vectors, or a Rank that the file chooses.
_MEANS_AXES = {"counts": "C", "means": "CD", "centre": "D", "means_unit": "D"}
VERSION_1_AXES = _MEANS_AXES | {"factor": "DR", "factor_unit": "R", "spread": "D"}
VERSION_2_AXES = _MEANS_AXES | {"factor": "RD", "factor_unit": "D", "diagonal": "D"}
AXES = VERSION_2_AXES | {"sizes": "C", "freedom": "1", "row_unit": "R"}


def packed(sums: Sums) -> dict[str, np.ndarray]:
    """Small sums are exact. Else the means have 16 bits and the factor 8."""
    centre, factor = sums.centre, sums.factor
    means = sums.means - centre
    means[sums.counts == 0] = 0
    means_unit, factor_unit, row_unit = *np.ones((2, len(centre))), np.ones(len(factor))
    if means.nbytes + factor.nbytes > _MOST_EXACT_BYTES:
        means_unit = np.abs(means).max(axis=0, initial=1e-20)
        means = (means / means_unit).astype("float16")
        # A unit for each row keeps weak directions sharp, however often they are stored again.
        factor_unit = np.linalg.norm(factor, axis=0) + 1e-20
        row_unit = np.abs(factor / factor_unit).max(axis=1, initial=1e-20) / 127
        factor = np.round(factor / factor_unit / row_unit[:, None]).astype("int8")
        factor_unit /= np.linalg.norm(factor * row_unit[:, None], axis=0) + 1e-20  # Same variances.
    vectors = {"centre": centre, "diagonal": sums.diagonal, "means_unit": means_unit}
    vectors |= {"factor_unit": factor_unit, "row_unit": row_unit}
    totals = {"counts": sums.counts, "sizes": sums.sizes, "freedom": np.array([sums.freedom], "f8")}
    arrays = {name: vector.astype("float32") for name, vector in vectors.items()}
    return arrays | totals | {"means": means, "factor": factor}


def unpacked(arrays: Arrays) -> Sums:
    """Of any format version."""
    counts = arrays["counts"].astype("float64")
    means = (arrays["centre"] + arrays["means"] * arrays["means_unit"]).astype("float32")
    factor = (arrays["factor"] * arrays["factor_unit"]).astype("float32")
    # Earlier versions kept no number of samples, but their weights have a mean of 1.
    sizes, freedom = counts, max(float(counts.sum() - np.count_nonzero(counts)), 0)
    if "spread" in arrays:  # Version 1 kept correlations.
        factor, scale = factor.T * arrays["spread"], np.float32(max(freedom, 1))
        diagonal = np.maximum(arrays["spread"] ** 2 - np.sum(factor**2, axis=0), 0)
        return Sums(sizes, counts, means, factor * scale**0.5, diagonal * scale, freedom)
    if "sizes" in arrays:
        sizes, freedom = arrays["sizes"].astype("float64"), float(arrays["freedom"][0])
        factor *= arrays["row_unit"][:, None]
    return Sums(sizes, counts, means, factor, arrays["diagonal"].astype("float32"), freedom)


def under(prefix: str, arrays: Arrays) -> dict[str, np.ndarray]:
    """The arrays whose names begin with `prefix`, by the rest of their names."""
    start = f"{prefix}_"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def prefixed(prefix: str, arrays: Arrays) -> dict[str, np.ndarray]:
    return {f"{prefix}_{name}": np.ascontiguousarray(array) for name, array in arrays.items()}


def require(holds: bool, what: str) -> None:
    """The error's text completes "The file is damaged: ..."."""
    if not holds:
        raise ValueError(f"it should have {what}")


def check_arrays(arrays: Arrays, axes: Mapping[str, str], **sizes: int) -> dict[str, int]:
    """`axes` has a letter for each axis of each array. Returns the size of every letter."""
    sizes["1"] = 1
    for name, letters in axes.items():
        require(name in arrays, f"the statistic {name!r}")
        array = arrays[name]
        fits = array.ndim == len(letters) and array.dtype.kind in "iuf"
        fits = fits and array.shape == tuple(map(sizes.setdefault, letters, array.shape))
        require(fits, f"statistics of the right shape in {name!r}")
        low, high = (float(extreme(array, initial=0)) for extreme in (np.min, np.max))
        least = 0 if name.endswith(_NOT_NEGATIVE) else -_LARGEST
        is_empty = name.endswith(("counts", "sizes")) and not high
        require(least <= low and high <= _LARGEST and not is_empty, f"possible values in {name!r}")
    return sizes
