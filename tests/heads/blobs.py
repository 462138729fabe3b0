"""Gaussian classes with one covariance, as vectors."""

import numpy as np

from keras_aen.backbones.graph.depths import MEAN, Depth
from keras_aen.heads.examples import Examples
from keras_aen.heads.fits import Menu


def blobs(count=120, size=12, classes=4, seed=0, spread=1.0):
    fixed, random = np.random.default_rng(size), np.random.default_rng(seed)
    y = np.arange(count) % classes
    means, mixing = fixed.normal(size=(classes, size)), fixed.normal(size=(size, size))
    mixing *= np.geomspace(1, 0.05, size)[:, None]
    x = 5 + spread * means[y] + random.normal(size=(count, size)) @ mixing
    return Examples(x.astype("float32"), y, np.ones(count, "float32"))


def menu_of(*sizes, **options):
    return Menu([Depth(index, MEAN) for index in range(len(sizes))], sizes, **options)
