import datetime
from collections import Counter

import numpy as np

from keras_aen.model import keep_scores
from keras_aen.report import report_html
from keras_aen.tasks.task import parts_of
from tests.review.pages import Page
from tests.toys import ONE_PASS, tints


def test_many_classes_get_advice_and_tables_of_mistakes_by_name(model):
    x, y = tints(600, classes=100)
    task = model.learn("t", x, np.array([f"<c{label}>" for label in y]), **ONE_PASS)
    model.add_task("by hand", 2)
    page = Page(report_html(model, "title"))
    names = task.classes
    cells = parts_of(task).config.record.confusion
    wrong = Counter({(names[a], names[b]): n for a, b, n in cells if a != b})
    pairs = [row for row in page.rows if len(row) == 3 and row[1] in names]
    assert [int(n) for *_, n in pairs] == [n for _, n in wrong.most_common(10)]
    assert all(wrong[a, b] == int(n) for a, b, n in pairs)
    weakest, recall, samples, _ = next(
        row for row in page.rows if len(row) == 4 and row[0] in names
    )
    assert (recall, samples) == ("0%", "6")
    actions = page.sections["actions"]
    assert actions.index("has not been scored") < actions.index(
        f'Weakest: "{weakest}" (0.0% recall'
    )
    assert '"t": It is weak' in actions
    assert "reads the outputs of relu" in page.text
    assert "Which class was taken for which" not in page.text
    assert not page.tags & {name[1:-1] for name in names}


def test_scores_outlast_a_change_and_a_review_renews_them(model):
    x, y = tints(240)
    today = datetime.date.today().isoformat()
    first = parts_of(model.learn("t", x[y < 7], y[y < 7], **ONE_PASS)).config.record.validation
    extended = model.extend("t", x[y == 7], y[y == 7], verbose=0)
    page = Page(report_html(model, "title"))
    score = f"{first.value:.1%} accuracy on {first.samples} samples, {today}"
    assert ["label", "8", f"{score}, before its last change"] in page.rows
    assert "Weakest classes" in page.sections["task0"]

    assert keep_scores(model, "t", model.review("t", x, y)) is extended  # It has learned them.
    review = model.review("t", *tints(160, seed=1))
    keep_scores(model, "t", review)
    page = Page(report_html(model, "title"))
    assert ["label", "8", f"{review.accuracy:.1%} accuracy on 160 samples, {today}"] in page.rows
    (weakest,) = review.weakest(1)
    assert [str(weakest), f"{review.per_class[weakest]['recall']:.0%}", "20", today] in page.rows
    assert "has changed since" not in page.text


def test_a_damaged_file_is_named_even_if_no_task_is_left(model):
    page = Page(report_html(model, "title", ["'<b>.safetensors' is damaged."]))
    assert "'<b>.safetensors' is damaged." in page.sections["problems"]
