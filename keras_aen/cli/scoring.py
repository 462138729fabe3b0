"""The commands that say how tasks do: `evaluate`, `review` and `report`."""

from pathlib import Path
from typing import TextIO

from keras_aen.aliases import FilePath
from keras_aen.atomic import replacing
from keras_aen.cli.shared import say, takes_text, verbosity
from keras_aen.data.source import Source, read
from keras_aen.files.store_layout import StoreLayout
from keras_aen.store import Store
from keras_aen.tasks.task import parts_of


def run_evaluate(results: TextIO, store: FilePath, task: str, data: Source) -> None:
    model = Store(store).model_with(task)
    parts = parts_of(model[task])
    opened = parts.kind.test_samples(data, parts.backbone)
    samples = read(opened, check=data.check)
    # A review has the weakest classes too.
    review = None if parts.kind.has_own_metrics else model.review(task, samples)
    if review is None or len(review.strangers):  # `evaluate` names the labels that it lacks.
        scores = model.evaluate(samples, task=task, return_dict=True, verbose=verbosity())
    else:
        scores = review.scores
    say(f"Scored {opened.origin}.")
    for name, value in scores.items():
        print(f"{name}: {_figure(value)}", file=results)
    count = len(opened) if review is None else review.samples
    print(f"{'texts' if takes_text(model) else 'images'}: {count}", file=results)
    if review is not None:
        for label in review.weakest():
            print(f"recall of {label!r}: {review.per_class[label]['recall']:.4f}", file=results)


def run_review(
    results: TextIO,
    store: FilePath,
    task: str,
    data: Source,
    out: FilePath,
    against: str | None,
    precision: float,
) -> None:
    from keras_aen.review.thresholds import check_precision

    check_precision(precision)
    _check_page(StoreLayout(store), out, "review")
    review = Store(store).review(task, data, against=against)
    review.save(out, precision=precision)
    say(review.summary(precision=precision))
    print(out, file=results)


def run_report(results: TextIO, store: FilePath, out: FilePath) -> None:
    from keras_aen.report import report_html  # Only this command needs matplotlib.

    _check_page(StoreLayout(store), out, "report")
    opened = Store(store)
    page = report_html(opened.model, Path(store).resolve().name, opened.problems)
    with replacing(out) as scratch:
        scratch.write_text(page, "utf-8", errors="replace")
    print(out, file=results)


def _figure(score: float) -> str:
    """The error of a number may be in a small unit."""
    return f"{score:.3e}" if 0 < abs(score) < 1e-3 else f"{score:.4f}"


def _check_page(store: StoreLayout, out: FilePath, kind: str) -> None:
    """Only an empty file, or an earlier page of the same kind, is replaced."""
    store.check_outside(out)
    if Path(out).is_dir():
        raise IsADirectoryError(f"'{out}' is a folder. Name a file, such as {kind}.html.")
    if Path(out).is_file() and Path(out).stat().st_size:
        with open(out, "rb") as file:
            if f": keras-aen {kind}</title>".encode() not in file.read(4096):
                raise FileExistsError(f"'{out}' exists and is not a {kind}. Choose a new path.")
