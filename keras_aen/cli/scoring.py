"""The commands that say how tasks do: `evaluate`, `review` and `report`."""

import sys
from pathlib import Path
from typing import TextIO

from keras_aen.aliases import Data, FilePath
from keras_aen.atomic import replacing
from keras_aen.cli.shared import open_model, takes_text, verbosity
from keras_aen.data.boxes.annotated import as_boxed
from keras_aen.data.labelled import open_labelled
from keras_aen.data.source import Source
from keras_aen.data.texts import open_texts
from keras_aen.files.store_folder import StoreFolder
from keras_aen.model import TaskSequence
from keras_aen.store import Store
from keras_aen.tasks.task import known_to, parts_of


def run_evaluate(results: TextIO, store: FilePath, task: str, data: Source) -> None:
    model = open_model(store, task)
    samples, known = _scored_samples(model, task, data), known_to(model[task])
    has_default_head = parts_of(model[task]).config.head is None
    review = model.review(task, samples) if has_default_head and known.classes else None
    if review is None or known.multi_label or known.by_hand or len(review.strangers):
        scores = model.evaluate(samples, task=task, return_dict=True, verbose=verbosity())
    else:  # What `evaluate` would give, with no second pass over the data.
        scores = {"accuracy": review.accuracy, "loss": review.loss}
    print(f"Scored {samples.origin}.", file=sys.stderr)
    for name, value in scores.items():
        print(f"{name}: {value:.4f}", file=results)
    print(f"{'texts' if takes_text(model) else 'images'}: {len(samples)}", file=results)
    if review is not None:
        for label in review.weakest():
            print(f"recall of {label!r}: {review.per_class[label]['recall']:.4f}", file=results)


def run_review(
    results: TextIO,
    store: FilePath,
    task: str,
    data: Source,
    out: FilePath,
    *,
    against: str | None = None,
    precision: float = 0.95,
) -> None:
    from keras_aen.review.thresholds import check_precision

    opened = StoreFolder(store)
    check_precision(precision)
    _check_page(opened, out, "review")
    other = None if against is None else _other_version(opened, task, against)
    model = open_model(store, task)
    if other is not None and (against := other[0]) not in model:
        model.load_task(other[1], name=against)
    review = model.review(task, _scored_samples(model, task, data), against=against)
    review.save(out, precision=precision)
    print(review.summary(precision=precision), file=sys.stderr)
    print(out, file=results)


def run_report(results: TextIO, store: FilePath, out: FilePath) -> None:
    from keras_aen.report import report_html  # Only this command needs matplotlib.

    _check_page(StoreFolder(store), out, "report")
    opened = Store(store)
    page = report_html(opened.model, Path(store).resolve().name, opened.problems)
    with replacing(out) as scratch:
        scratch.write_text(page, "utf-8", errors="replace")
    print(out, file=results)


def _scored_samples(model: TaskSequence, task: str, data: Source) -> Data:
    if model[task].kind == "boxes":
        return as_boxed(data, None, "test")
    return (open_texts if takes_text(model) else open_labelled)(data, "test", model[task].kind)


def _other_version(store: StoreFolder, task: str, against: str) -> tuple[str, Path]:
    """Its name on the page, and its file. A task that is really named `previous` comes first."""
    if against == "previous" and (task == against or not store.files_of(against)):
        return f"{task[:900]} (previous)", store.previous(task)
    return against, store.find(against)


def _check_page(store: StoreFolder, out: FilePath, kind: str) -> None:
    """Only an empty file, or an earlier page of the same kind, is replaced."""
    store.check_outside(out)
    if Path(out).is_dir():
        raise IsADirectoryError(f"'{out}' is a folder. Name a file, such as {kind}.html.")
    if Path(out).is_file() and Path(out).stat().st_size:
        with open(out, "rb") as file:
            if f": keras-aen {kind}</title>".encode() not in file.read(4096):
                raise FileExistsError(f"'{out}' exists and is not a {kind}. Choose a new path.")
