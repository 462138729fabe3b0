"""Gaussian classes with one covariance, as vectors."""

import numpy as np

from keras_aen.heads import packing
from keras_aen.heads.classifier import Classifier
from keras_aen.heads.examples import HEAD, Examples, Features
from keras_aen.heads.statistics import Statistics

SOURCES = ("", "acme")


def blobs(count=120, size=12, classes=4, seed=0, spread=1.0):
    fixed, random = np.random.default_rng(size), np.random.default_rng(seed)
    y = np.arange(count) % classes
    means, mixing = fixed.normal(size=(classes, size)), fixed.normal(size=(size, size))
    mixing *= np.geomspace(1, 0.05, size)[:, None]
    x = 5 + spread * means[y] + random.normal(size=(count, size)) @ mixing
    return Examples(x.astype("float32"), y, np.ones(count, "float32"))


def features_of(data, source=0):
    """All three vectors are the same, and a sample's digest is made of its first numbers."""
    digests = np.ascontiguousarray(data.x[:, :2]).view("uint64")[:, 0]
    vectors = dict.fromkeys(packing.VECTORS, data.x)
    return Features(vectors, data.targets, data.weights, digests, np.full(len(data), source))


def statistics_of(data, classes=4, source=0):
    return Statistics.of(features_of(data, source), classes, SOURCES)


def pooled_of(data, classes=4):
    return Statistics.of(features_of(data).only([HEAD]), classes).compressed().pooled(HEAD)


def solver_of(*sizes, outputs=4, kind=Classifier, **options):
    return kind([(index, 1) for index in range(len(sizes))], sizes, outputs, **options)
