"""The peers of `text_peers`, for a Python with sentence-transformers and setfit.

python -m benchmarks.text_in_torch {regression,setfit} TEXTS.json TIMED_STEPS
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sentence_transformers import SentenceTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
Texts = dict[str, list[str]]


def accuracy(found: Any, truth: list[str]) -> float:
    return 100 * float(np.mean(np.array(found) == np.array(truth)))


def regression(texts: Texts, _: int) -> dict[str, float]:
    """Its regularisation is chosen by cross-validation, which is not timed."""
    model = SentenceTransformer(MODEL, device="cpu")
    grid = {"C": [1, 10, 100, 1000]}
    search = GridSearchCV(LogisticRegression(max_iter=1000), grid, cv=4)
    search.fit(model.encode(texts["x"]), texts["y"])
    start = time.process_time()
    head = search.best_estimator_.fit(model.encode(texts["x"]), texts["y"])
    seconds = time.process_time() - start
    speeds = []
    for size in (32, 128):  # Its default batch size, and a larger one.
        start = time.process_time()
        embeddings = model.encode(texts["scored_x"], batch_size=size)
        speeds.append(len(embeddings) / (time.process_time() - start))
    score = accuracy(head.predict(embeddings), texts["scored_y"])
    return {"Accuracy": score, "_seconds": seconds, "_texts_a_second": max(speeds), "_C": head.C}


def setfit(texts: Texts, timed_steps: int) -> dict[str, float]:
    """As in its paper: 20 pairs of each kind for a text, batches of 16, and one epoch."""
    import datasets
    import setfit
    import transformers

    times = []

    class Clock(transformers.TrainerCallback):
        def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
            times.append(time.process_time())
            if len(times) == timed_steps + 1 > 1:
                each = (times[-1] - times[0]) / timed_steps
                print(json.dumps({"_seconds": times[0] - start + each * (state.max_steps - 1)}))
                sys.exit()

    model = setfit.SetFitModel.from_pretrained(MODEL)
    data = datasets.Dataset.from_dict({"text": texts["x"], "label": texts["y"]})
    with tempfile.TemporaryDirectory() as folder:
        settings = {"batch_size": 16, "num_epochs": 1, "num_iterations": 20}
        quiet = {"save_strategy": "no", "report_to": "none", "show_progress_bar": False}
        arguments = setfit.TrainingArguments(folder, **settings, **quiet)
        start = time.process_time()
        trainer = setfit.Trainer(model, arguments, data, callbacks=[Clock()])
        if "avx512_bf16" in Path("/proc/cpuinfo").read_text():  # There it is much the quicker.
            body = model.model_body
            body.forward = torch.autocast("cpu", torch.bfloat16)(body.forward)
        trainer.train()
    seconds = time.process_time() - start
    found = model.predict(texts["scored_x"])
    return {"Accuracy": accuracy(found, texts["scored_y"]), "_seconds": seconds}


if __name__ == "__main__":
    torch.set_num_threads(1)
    peer = {"regression": regression, "setfit": setfit}[sys.argv[1]]
    print(json.dumps(peer(json.loads(Path(sys.argv[2]).read_text()), int(sys.argv[3]))))
