"""RoI align, box coding and suppression against torchvision's, and SE-ResNet-50 against timm's."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app

from benchmarks import pytorch
from benchmarks.results import Results
from keras_aen.backbones import seresnet50
from keras_aen.detection import boxes
from keras_aen.detection.losses import BOX_WEIGHTS
from keras_aen.detection.roi_align import roi_align

IN_TORCH = """
import sys, numpy as np, safetensors.torch, timm, torch
from torchvision import ops
from torchvision.models.detection._utils import BoxCoder
x = {key: torch.from_numpy(value) for key, value in np.load(sys.argv[1]).items()}
coder, rois = BoxCoder((10.0, 10.0, 5.0, 5.0)), torch.cat([x["images"][:, None], x["a"]], 1)
scores, labels = x["scores"].flatten(), torch.arange(3).repeat(len(x["a"]))
kept = ops.batched_nms(x["a"].repeat_interleave(3, 0), scores, labels, 0.5)
torch.manual_seed(0)
network = timm.create_model("seresnet50", zero_init_last=False)
mean, std = (torch.tensor(network.pretrained_cfg[key]) for key in ("mean", "std"))
photos = (x["photos"] / 255 - mean) / std
for _ in range(30):  # Gives batch norm real statistics.
    network(photos.permute(0, 3, 1, 2))
safetensors.torch.save_file(network.state_dict(), sys.argv[2])
np.savez(
    sys.argv[1],
    aligned=ops.roi_align(x["maps"].permute(0, 3, 1, 2), rois, 5, 1, 2, True).permute(0, 2, 3, 1),
    encoded=coder.encode_single(x["b"], x["a"]),
    decoded=coder.decode_single(x["deltas"], x["a"]),
    kept=torch.cat([x["a"][kept // 3], scores[kept, None], labels[kept, None]], 1),
    logits=network.eval()(photos.permute(0, 3, 1, 2)).detach(),
)
"""


def inputs() -> dict[str, np.ndarray]:
    """Some boxes pass the edge, some lie within one cell, and some deltas reach the cap."""
    random = np.random.default_rng(0)
    starts, sides = random.uniform(-3, 20, (2, 300, 2)), random.uniform(0.2, 12, (2, 300, 2))
    a, b = np.concatenate([starts, starts + sides], -1)
    given = {"a": a, "b": b, "deltas": random.normal(0, 10, (300, 4))}
    given |= {"maps": random.normal(size=(2, 17, 23, 8)), "images": random.integers(0, 2, 300)}
    given |= {"scores": random.random((300, 3)), "photos": random.uniform(0, 255, (4, 96, 96, 3))}
    return {key: value.astype("float32") for key, value in given.items()}


def main(_: Sequence[str]) -> None:
    x, results = inputs(), Results("torchvision_parity", boxes=300)
    with tempfile.TemporaryDirectory() as folder:
        weights = Path(folder, "weights.safetensors")
        theirs = pytorch.exchange(IN_TORCH, weights, **x)
        network = seresnet50(None, weights, include_top=True)
    kept = boxes.suppress(x["a"][None], x["scores"][None], 900, 0.5, 0.0)
    ours = {
        "RoI align": roi_align(x["maps"], x["a"], x["images"].astype("int32"), 5),
        "Encoding": boxes.encode(x["b"], x["a"], BOX_WEIGHTS),
        "Decoding": boxes.decode(x["deltas"], x["a"], BOX_WEIGHTS),
        "Suppression": np.column_stack([part[0] for part in kept[:3]])[: int(kept.count[0])],
        "SE-ResNet-50, random weights": network(x["photos"]),
    }
    for (name, found), expected in zip(ours.items(), theirs.values(), strict=True):
        error = float(np.abs(found - expected).max() / np.abs(expected).max())
        row = {"Values": expected.size, "Largest difference, × largest value": error}
        results.measure(name, row.copy)


if __name__ == "__main__":
    app.run(main)
