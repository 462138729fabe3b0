"""Our ResNets' logits against timm's, on real images."""

import subprocess
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from absl import app, flags
from sklearn.datasets import load_sample_images

from benchmarks.results import Results, Row
from keras_aen import backbones

TORCH_PYTHON = flags.DEFINE_string("torch_python", None, "A Python with timm.", required=True)

IN_TIMM = """
import sys, numpy as np, timm, torch
model = timm.create_model(sys.argv[1] + ".a1_in1k", pretrained=True).eval()
x = (np.load(sys.argv[2]) / 255 - model.pretrained_cfg["mean"]) / model.pretrained_cfg["std"]
np.save(sys.argv[2], model(torch.tensor(x).float().permute(0, 3, 1, 2)).detach().numpy())
"""


def compare(name: str) -> Row:
    photos = load_sample_images().images
    x = np.stack([photo[100:324, left : left + 224] for photo in photos for left in (50, 250)])
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "exchange.npy"), x)
        subprocess.run([TORCH_PYTHON.value, "-c", IN_TIMM, name, file], check=True)
        expected = np.load(file)
    found = getattr(backbones, name)(224, include_top=True)(x).numpy()
    return {"Largest difference of a logit": float(np.abs(found - expected).max())}


def main(_: Sequence[str]) -> None:
    results = Results("timm_parity", images=4)
    for name in ("resnet18", "resnet50"):
        results.measure(name, partial(compare, name))


if __name__ == "__main__":
    app.run(main)
