"""The solved head, against scikit-learn, and the held-out scores that choose it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import cosine_similarity

from keras_aen.heads import packing
from keras_aen.heads.discriminant import Basis, Discriminant
from keras_aen.heads.examples import HEAD, Examples
from keras_aen.heads.held_out import Scores
from keras_aen.heads.ridge import Regressor, Tagger
from keras_aen.heads.selection import Predictions, choose, draw
from keras_aen.heads.solver import Candidate, Choice
from keras_aen.heads.statistics import Statistics
from tests.heads.blobs import blobs, features_of, pooled_of, solver_of

USUAL = Candidate("all depths", 0.5, "direction")
TEXTBOOK = USUAL._replace(form="distance")


def scaled(data, sizes):
    """Each depth to the same variance, and all of them to 1."""
    depths = np.split(data.x - data.x.mean(axis=0, dtype="float64"), np.cumsum(sizes)[:-1], axis=1)
    return np.hstack([x / np.sqrt(x.var(axis=0).sum() * len(sizes)) for x in depths])


def standardized(scores):
    scores = scores - scores.mean(axis=1, keepdims=True)
    return scores / scores.std()


@pytest.mark.parametrize(("count", "size"), [(120, 12), (40, 60), (40, 400)])
def test_the_head_is_scikit_learns_shrunk_discriminant(count, size):
    data, sizes = blobs(count, size), [4, size - 4]
    x = scaled(data, sizes)

    class Covariance:
        def fit(self, own):
            self.covariance_ = np.cov(own.T, bias=True) + 0.5 / count * np.eye(size)

    reference = LinearDiscriminantAnalysis("lsqr", covariance_estimator=Covariance())
    expected = reference.fit(x, data.targets).decision_function(x)
    found = solver_of(*sizes).head(pooled_of(data), Choice(TEXTBOOK, 1.0))(data.x)
    np.testing.assert_allclose(standardized(found), standardized(expected), atol=1e-3)


def test_the_usual_head_reads_the_direction_of_each_whitened_mean():
    data = blobs(80, 30)
    x, y = scaled(data, [30]), data.targets
    means = np.stack([x[y == label].mean(axis=0) for label in range(4)])
    whiten = np.linalg.cholesky(np.linalg.inv((x - means[y]).T @ (x - means[y]) + 0.5 * np.eye(30)))
    x, means = x @ whiten, means @ whiten
    for _ in range(3):  # A centre to which far classes matter less.
        norms = np.sum(means**2, axis=1)
        centre = np.average(means, axis=0, weights=1 / np.maximum(norms, np.median(norms)))
        x, means = x - centre, means - centre
    along = cosine_similarity(x, means) * np.linalg.norm(x, axis=1, keepdims=True)
    found = solver_of(30).scores(pooled_of(data), data.x, [USUAL])[0]
    expected = along - np.linalg.norm(means, axis=1) / 8
    np.testing.assert_allclose(standardized(found), standardized(expected), atol=1e-3)


@pytest.mark.parametrize("kind", [Tagger, Regressor])
def test_tags_and_numbers_give_scikit_learns_ridge(kind):
    data = blobs()
    targets = (data.x[:, :3] > 5).astype("float32") if kind is Tagger else data.x[:, :1] ** 2
    expected = Ridge(2.0).fit(scaled(data, [12]), targets).predict(scaled(data, [12]))
    solver = solver_of(12, outputs=targets.shape[1], kind=kind)
    choice = Choice(Candidate("all depths", 2.0, "ridge"), 1.0)
    found = solver.head(pooled_of(replace(data, targets=targets)), choice)(data.x)
    np.testing.assert_allclose(found, expected.reshape(found.shape), atol=1e-3)


def test_storing_wide_summaries_in_8_bits_does_not_spoil_a_weak_ridge():
    data = blobs(500, 1500)
    data = replace(data, targets=data.x[:, :1] + np.random.default_rng(0).normal(size=(500, 1)))
    statistics = Statistics.of(features_of(data[:400]).only([HEAD]), 1).compressed()
    stored = packing.unpacked(packing.packed(statistics), 1)
    solver = solver_of(1500, outputs=1, kind=Regressor)
    choice = Choice(Candidate("all depths", 0.005, "ridge"), 1.0)
    exact, rounded = (solver.head(own.pooled(HEAD), choice) for own in (statistics, stored))
    new = data.x[400:]
    assert np.std(rounded(new) - exact(new)) < 0.05 * np.std(exact(new))


def test_the_quadratic_term_is_scipys_gaussian_with_each_classs_scatter_added():
    data = blobs(120, 4)
    x, y, pooled = scaled(data, [4]), data.targets, pooled_of(data)
    solver = solver_of(4)
    found = solver.scores(pooled, data.x, [TEXTBOOK, USUAL, USUAL._replace(form="quadratic")])
    linear, direction, quadratic = found - found.mean(axis=2, keepdims=True)
    means = np.stack([x[y == label].mean(axis=0) for label in range(4)])
    scatter = (x - means[y]).T @ (x - means[y]) + 0.5 * np.eye(4)

    def logs(covariances):
        each = [multivariate_normal(*own).logpdf(x) for own in zip(means, covariances, strict=True)]
        return np.transpose(each) - np.mean(each, axis=0)[:, None]

    shared = scatter * logs([scatter] * 4).std() / linear.std()
    gaussian = logs([shared + np.cov(x[y == c].T) for c in range(4)])
    np.testing.assert_allclose(quadratic, (2 * gaussian + direction) / 3, atol=0.02)


@pytest.mark.parametrize(("count", "size"), [(120, 12), (40, 1200)])
def test_drawn_points_score_as_they_would_if_they_were_made(count, size):
    solver, pooled = solver_of(size), pooled_of(blobs(count, size))
    points = solver.draw(pooled)
    made = pooled.means[points.targets] + points.x @ pooled.rows
    expected, found = np.split(solver.scores(pooled, made, solver.candidates, points), 2, axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.std())


def test_drawn_points_vary_as_their_class_does():
    data = blobs(120, 4)
    pooled = pooled_of(data)
    points = solver_of(4).draw(pooled)
    for label in range(4):
        offsets = points.x[points.targets == label] @ pooled.rows
        expected = np.cov(data.x[data.targets == label].T)
        np.testing.assert_allclose(np.cov(offsets.T), expected, atol=0.25 * expected.max())


def test_classes_that_differ_only_in_their_spread_get_a_quadratic_term_if_it_fits():
    def crossed(seed):
        y = np.arange(400) % 2
        x = np.random.default_rng(seed).normal(size=(400, 6)) * (1 + 9 * np.eye(6)[y])
        return Examples(x.astype("float32"), y, np.ones(400, "float32"))

    def best(**options):
        found = Predictions.of(
            solver_of(6, outputs=2, **options), pooled_of(crossed(0), 2), crossed(1)
        )
        logits = found.logits(found.best())
        return np.mean(logits.x.argmax(axis=1) == logits.targets)

    assert best() > 0.8 > 0.62 > best(most_params=20)


def test_a_quadratic_term_has_no_empty_axes_and_two_classes_pay_for_all_of_theirs():
    quadratic = USUAL._replace(form="quadratic")
    head = solver_of(30).head(pooled_of(blobs(24, 30)), Choice(quadratic, 1.0))
    assert head.axes_a_class == 5  # Six samples vary in five directions.
    assert solver_of(30, outputs=2, price=1.0).cost(quadratic) == 30 * 2 * (1 + 12)


@pytest.mark.parametrize("class_weights", [None, "balanced", (1.0, 5.0, 0.2, 1.0)])
def test_what_is_validated_is_what_is_shipped(class_weights):
    data, held = blobs(200)[np.r_[:40, 40:200:4]], blobs(seed=1)
    solver, pooled = solver_of(4, 4, 4, class_weights=class_weights), pooled_of(data)
    found = Predictions.of(solver, pooled, held)
    for choice in (Choice(candidate, 7.0) for candidate in solver.candidates):
        expected = solver.head(pooled, choice)(held.x)
        np.testing.assert_allclose(found.logits(choice).x, expected, atol=5e-3)


def test_the_scale_of_the_sample_weights_does_not_matter():
    data = blobs()
    heavy = replace(data, weights=1000 * data.weights)
    heads = [solver_of(12).head(pooled_of(own), Choice(USUAL, 5.0)) for own in (data, heavy)]
    np.testing.assert_allclose(heads[0](data.x), heads[1](data.x), rtol=1e-4, atol=1e-3)


def test_the_noise_is_that_of_new_samples():
    data, new = (blobs(200, 100, seed=seed) for seed in (0, 1))
    pooled = pooled_of(data)
    solved = Discriminant(Basis(pooled, np.ones(100)), 20.0)
    root, basis = solved.whitening()
    offsets = (new.x - pooled.means[new.targets]) * root
    measured = np.mean(np.sum(offsets**2, axis=1) - np.sum((offsets @ basis) ** 2, axis=1))
    assert solved.noise == pytest.approx(measured, rel=0.08)


@pytest.mark.parametrize("fit", [USUAL, TEXTBOOK])
def test_a_class_of_two_samples_is_not_hidden_by_large_ones(fit):
    data, test = (blobs(800, 300, 4, seed, 0.8) for seed in (0, 1))
    rows = (data.targets > 0) | (np.arange(800) < 8)
    found = solver_of(300).scores(pooled_of(data[rows]), test.x, [fit])[0].argmax(axis=1)
    assert np.mean(found[test.targets == 0] == 0) > 0.5


def test_depths_that_do_not_pay_or_fit_are_left_out():
    def with_noise(seed):
        data, noise = (
            blobs(400, 12, seed=seed),
            np.random.default_rng(seed + 9).normal(size=(400, 8)),
        )
        return replace(data, x=np.column_stack([noise, data.x]).astype("float32"))

    def kept(**options):
        solver = solver_of(4, 4, 12, **options)
        choice = Predictions.of(solver, pooled_of(with_noise(0)), with_noise(1)).best()
        return solver.depths_of(choice.candidate)

    assert kept(price=-0.1) == (0, 1, 2)
    assert kept(price=0.1) == kept(most_params=64) == (2,)
    assert kept(most_macs=20) == (1,)


def predictions_at(gain, count, seed=0, weights=None):
    random = np.random.default_rng(seed)
    scores = random.normal(size=(count, 5)).astype("float32") * 10
    y = (softmax(gain * scores, axis=1).cumsum(axis=1) < random.random((count, 1))).sum(axis=1)
    weights = np.ones(count) if weights is None else weights
    return Predictions(
        solver_of(4, outputs=5), [USUAL], scores[None], 0 * scores, y, weights, np.ones(5)
    )


def test_calibration_finds_the_true_gain_and_heeds_sample_weights():
    assert predictions_at(0.25, 6000).best().gain == pytest.approx(0.25, rel=0.06)
    mixed = predictions_at(0.25, 6000) + predictions_at(0.03, 6000, 1, np.full(6000, 1e-3))
    assert mixed.best().gain == pytest.approx(0.25, rel=0.06)


def test_scores_add_up_one_sample_at_a_time():
    found = predictions_at(0.25, 200)
    tables = found.tables()
    added = Scores()
    for row in range(200):
        added = Scores.pooled([added, found.mean_scores(tables, slice(row, row + 1))])
    np.testing.assert_allclose(added.table(USUAL.name), tables.mean(axis=0)[0], atol=1e-5)
    assert (added.weight, added.support) == pytest.approx((200, 200))


def test_scores_from_before_a_form_existed_neither_favour_it_nor_rule_it_out():
    older = Scores({"usual": np.ones(1)}, 30, 30)
    newer = Scores({"usual": np.full(1, 3.0), "new": np.full(1, 2.0)}, 10, 10)
    assert Scores.pooled([older, newer]).tables == {"usual": 1.5, "new": 1.25}


def test_a_few_wrong_labels_do_not_choose_a_worse_head():
    """The usual head flatly contradicts four labels. The other is mildly wrong on twenty."""
    y = np.arange(200) % 2
    leads = np.stack([np.where(np.arange(200) < 4, -200, 1), np.where(np.arange(200) < 20, -1, 1)])
    scores = (leads[:, :, None] * np.eye(2)[y]).astype("float32")
    solver = solver_of(4, outputs=2)
    found = Predictions(
        solver, [USUAL, TEXTBOOK], scores, 0 * scores[0], y, np.ones(200), np.ones(scores.shape[2])
    )
    assert found.best().candidate == USUAL


def test_no_head_is_chosen_that_ruins_a_class_whatever_the_scores_say():
    y = np.arange(120) % 4
    x = np.outer([0, 1, 2, 9], np.ones(6))[y] + np.random.default_rng(0).normal(0, 0.1, (120, 6))
    data, solver = Examples(x.astype("float32"), y, np.ones(120, "float32")), solver_of(6)
    pooled = pooled_of(data)
    tables = {own.name: np.full((3, 15), 9.0 * (own != USUAL)) for own in solver.candidates}

    def recalls(drawn):
        head = solver.head(pooled, choose(solver, Scores(tables, 100, 100), drawn))
        return np.bincount(y, head(data.x).argmax(axis=1) == y) / 30

    assert recalls(None).min() == 0
    assert recalls(draw(solver, pooled)).min() == 1
