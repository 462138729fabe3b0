import html
import re
from collections import Counter

import numpy as np

from keras_aen.review.report import report_html
from keras_aen.tasks.task import parts_of
from tests.toys import ONE_PASS, tints


def rows_under(caption, page):
    table = re.search(f"<caption>{caption}</caption>(.*?)</table>", page, re.DOTALL)[1]
    rows = re.findall("<tr>(.*?)</tr>", table)[1:]
    return [list(map(html.unescape, re.split("<td[^>]*>", row)[1:])) for row in rows]


def test_many_classes_get_advice_and_tables_of_mistakes_by_name(model):
    x, y = tints(600, classes=100)
    task = model.learn("t", x, np.array([f"<{label}>" for label in y]), **ONE_PASS)
    model.add_task("by hand", 2)
    page, names = report_html(model, "title"), task.classes
    cells = parts_of(task).config.record.confusion
    wrong = Counter({(names[a], names[b]): n for a, b, n in cells if a != b})
    pairs = rows_under("Most confused pairs", page)
    assert [int(n) for *_, n in pairs] == [n for _, n in wrong.most_common(10)]
    assert all(wrong[a, b] == int(n) for a, b, n in pairs)
    weakest, right = rows_under("Weakest classes", page)[0]
    assert right == "0 of 6"
    lead = html.unescape(page[page.index("What to act on") : page.index("<img")])
    assert lead.index("has not been scored") < lead.index(f'Weakest: "{weakest}" (0 of 6 right)')
    assert "reads the outputs of relu" in page
    assert 'alt="Confusion"' not in page
    assert not re.search(r"<\d", page)
