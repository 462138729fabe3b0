"""The sets of texts: `NAME/{train,test}.csv`, and `val.csv` where there is one."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
from absl import flags

DATA = flags.DEFINE_string("data", None, "The folder of the sets of texts.", required=True)
VALIDATION = flags.DEFINE_bool("validation", False, "Score validation texts, not the test split.")


class Texts(NamedTuple):
    x: np.ndarray
    y: np.ndarray

    def where(self, chosen: np.ndarray) -> "Texts":
        return Texts(self.x[chosen], self.y[chosen])

    def few(self, each: int, seed: int) -> "Texts":
        """So many of each class, drawn at random."""
        random = np.random.default_rng(seed)
        classes = (np.flatnonzero(self.y == label) for label in np.unique(self.y))
        return self.where(np.concatenate([random.permutation(rows)[:each] for rows in classes]))


def read(name: str) -> Texts:
    """The first column holds the texts, and the last their labels."""
    with Path(DATA.value, f"{name}.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    return Texts(np.array([row[0] for row in rows], object), np.array([row[-1] for row in rows]))


def splits(name: str) -> tuple[Texts, Texts]:
    """The texts to learn and to score. A set with no validation split gives up a seventh."""
    train = read(f"{name}/train")
    if not VALIDATION.value:
        return train, read(f"{name}/test")
    if Path(DATA.value, name, "val.csv").exists():
        return train, read(f"{name}/val")
    is_held = np.random.default_rng(0).permutation(len(train.x)) % 7 == 0
    return train.where(~is_held), train.where(is_held)
