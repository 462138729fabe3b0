"""A task as a scikit-learn estimator."""

import copy
from collections.abc import Mapping
from typing import Self

import keras
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from keras_aen.adapters.recipe import Recipe
from keras_aen.aliases import Data, Label
from keras_aen.model import wrap

__all__ = ["SKLearnClassifier"]

_TASK = "classifier"


class SKLearnClassifier(ClassifierMixin, BaseEstimator):
    """One task on a frozen backbone, for scikit-learn's pipelines and searches.

    `X` is what `TaskSequence.learn` takes beside a `y`: arrays, texts or the paths of images. So
    are the other arguments, with `random_state` as its `seed`.

    Attributes:
        classes_: The labels so far, sorted. They are the columns of `predict_proba`.
        model_: The `TaskSequence`, whose one task is `"classifier"`.

    Example:

    >>> classifier = SKLearnClassifier(keras_aen.backbones.text_encoder(), epochs=0)
    >>> classifier.fit(texts, intents).partial_fit(more_texts, new_intents)
    """

    def __init__(
        self,
        backbone: keras.Model,
        *,
        epochs: int | None = None,
        batch_size: int | None = None,
        class_weight: Mapping[Label, float] | str | None = None,
        recipe: Recipe | None = None,
        random_state: int | None = None,
    ) -> None:
        self.backbone = backbone
        self.epochs = epochs
        self.batch_size = batch_size
        self.class_weight = class_weight
        self.recipe = recipe
        self.random_state = random_state

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Learn the task afresh."""
        labels = _checked(y)
        model = wrap(self.backbone)
        model.learn(
            _TASK,
            X,
            labels,
            kind="label",
            epochs=self.epochs,
            batch_size=self.batch_size,
            sample_weight=sample_weight,
            class_weight=self.class_weight,
            recipe=self.recipe,
            seed=self.random_state,
            verbose=0,
        )
        self.model_ = model
        self.classes_ = np.sort(np.array(model[_TASK].classes, labels.dtype))
        return self

    def partial_fit(
        self, X: Data, y: Data, classes: Data = None, sample_weight: Data = None
    ) -> Self:
        """Add samples, of earlier classes or new ones. The first call needs two classes.

        Args:
            classes: Ignored, since a class may come at any time.
        """
        if not hasattr(self, "model_"):
            return self.fit(X, y, sample_weight)
        labels = _checked(y)
        task = self.model_.extend(
            _TASK, X, labels, batch_size=self.batch_size, sample_weight=sample_weight, verbose=0
        )
        self.classes_ = np.sort(np.array(task.classes, np.result_type(self.classes_, labels)))
        return self

    def predict_proba(self, X: Data) -> np.ndarray:
        check_is_fitted(self)
        probabilities = self.model_.predict(X, self.batch_size, verbose=0, task=_TASK)
        return probabilities[:, np.argsort(self.model_[_TASK].classes)]

    def predict(self, X: Data) -> np.ndarray:
        columns = self.predict_proba(X).argmax(axis=1)
        return self.classes_[columns]

    def __sklearn_clone__(self) -> Self:
        """Clones share the backbone, which is large and never changes."""
        options = self.get_params(deep=False)
        backbone = options.pop("backbone")
        twin = type(self)(backbone, **copy.deepcopy(options))
        if hasattr(self, "_metadata_request"):  # What `set_fit_request` was told.
            twin._metadata_request = copy.deepcopy(self._metadata_request)
        return twin


def _checked(y: Data) -> np.ndarray:
    labels = column_or_1d(y, warn=True)
    check_classification_targets(labels)
    return labels
