import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import keras_aen
from keras_aen.wrappers import SKLearnClassifier
from tests.toys import colours, convnet


@pytest.mark.parametrize("names", [["m", "z", "a longer name"], [5, 7, 1], [5.0, 7.0, 1.0]])
def test_a_class_that_comes_later_takes_its_sorted_place(names):
    x, columns = colours()
    y = np.array(names)[columns]
    classifier = SKLearnClassifier(convnet(), epochs=0, random_state=0)
    with pytest.raises(NotFittedError):
        classifier.predict(x)
    classifier.partial_fit(x[columns < 2], y[columns < 2].tolist())
    classifier.partial_fit(x[columns == 2], y[columns == 2].tolist())
    assert classifier.classes_.tolist() == sorted(names)
    new, truth = colours(12, seed=1)
    assert classifier.predict(new).tolist() == [names[column] for column in truth]
    assert classifier.predict_proba(new).argmax(axis=1).tolist() == ((truth + 1) % 3).tolist()


def test_it_is_searched_in_a_pipeline_and_pickled():
    backbone = convnet()
    unflatten = FunctionTransformer(lambda rows: rows.reshape(-1, 12, 12, 3))
    pipeline = make_pipeline(unflatten, keras_aen.wrappers.SKLearnClassifier(backbone, epochs=0))
    grid = {"sklearnclassifier__class_weight": ["balanced"]}
    search = GridSearchCV(pipeline, grid, scoring="roc_auc_ovr", cv=2, error_score="raise")
    x, y = colours()
    best = search.fit(x.reshape(len(x), -1), y).best_estimator_[-1]
    assert search.best_score_ > 0.9
    assert best.backbone is backbone
    assert not hasattr(clone(best), "classes_")
    assert pickle.loads(pickle.dumps(best)).score(*colours(12, seed=1)) > 0.9


def test_targets_that_are_no_classes_are_refused():
    x, y = colours(6)
    for targets, cause in ((y + 0.5, "continuous"), (np.eye(3)[y], "1d array")):
        with pytest.raises(ValueError, match=cause):
            SKLearnClassifier(convnet()).fit(x, targets)
