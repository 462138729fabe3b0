"""Our ResNets' logits against timm's, on real images."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from absl import app
from sklearn.datasets import load_sample_images

from benchmarks import pytorch
from benchmarks.results import Results, Row
from keras_aen import backbones

IN_TIMM = """
import sys, numpy as np, timm, torch
file, name = sys.argv[1:]
model = timm.create_model(name + ".a1_in1k", pretrained=True).eval()
x = (np.load(file)["x"] / 255 - model.pretrained_cfg["mean"]) / model.pretrained_cfg["std"]
np.savez(file, logits=model(torch.tensor(x).float().permute(0, 3, 1, 2)).detach().numpy())
"""


def compare(name: str) -> Row:
    photos = load_sample_images().images
    x = np.stack([photo[100:324, left : left + 224] for photo in photos for left in (50, 250)])
    expected = pytorch.exchange(IN_TIMM, name, x=x)["logits"]
    found = getattr(backbones, name)(224, include_top=True)(x).numpy()
    return {"Largest difference of a logit": float(np.abs(found - expected).max())}


def main(_: Sequence[str]) -> None:
    results = Results("timm_parity", images=4)
    for name in ("resnet18", "resnet50"):
        results.measure(name, partial(compare, name))


if __name__ == "__main__":
    app.run(main)
