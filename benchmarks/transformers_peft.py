"""PEFT's LoRA on DINOv2-small, as a contestant. It runs in an environment of its own.

DATA.npz holds training images, their labels, test images and their labels, in that order. Images
are RGB from 0 to 255, at a size that is a multiple of 14. Labels count from 0.
"""

import argparse
import json
import math

import numpy as np
import peft
import torch
import transformers
from torch.nn import functional

from benchmarks.stopwatch import Stopwatch

MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
SHIFT, ZOOM = 0.08, 0.12  # As in `keras_aen.data.feeds.jitter`.


def prepare(images: torch.Tensor) -> torch.Tensor:
    return (images.permute(0, 3, 1, 2).float() / 255 - MEAN) / STD


def augment(images: torch.Tensor) -> torch.Tensor:
    scale, shift = 2 * torch.rand(2, len(images), 2) - 1
    scale = torch.exp(ZOOM * scale)
    # PyTorch's coordinates run from -1 to 1, so a side is 2.
    warp = torch.cat([torch.diag_embed(scale), 2 * SHIFT * shift[..., None]], 2)
    grid = functional.affine_grid(warp, images.shape, align_corners=False)
    return functional.grid_sample(images, grid, padding_mode="border", align_corners=False)


def run(options: argparse.Namespace) -> dict[str, float]:
    x, y, test_x, test_y = map(torch.from_numpy, np.load(options.data).values())
    torch.manual_seed(options.seed)
    network = transformers.AutoModelForImageClassification.from_pretrained(
        "facebook/dinov2-small", num_labels=int(y.max()) + 1
    )
    steps = options.epochs * math.ceil(len(x) / options.batch_size)
    watch = Stopwatch(options.timed_steps, steps)
    config = peft.LoraConfig(
        r=options.rank,
        lora_alpha=options.rank,
        target_modules=r".*\.(query|value|q_proj|v_proj)",
        modules_to_save=["classifier"],
    )
    model = peft.get_peft_model(network, config).train()
    tuned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.Adam(tuned, options.rate)
    schedule = transformers.get_cosine_schedule_with_warmup(optimizer, steps // 10, steps)
    for _ in range(options.epochs):
        for batch in torch.randperm(len(x)).split(options.batch_size):
            images = augment(prepare(x[batch]))
            with torch.autocast("cpu", torch.bfloat16, enabled=options.bfloat16):
                logits = model(pixel_values=images).logits.float()
            optimizer.zero_grad()
            functional.cross_entropy(logits, y[batch].long(), label_smoothing=0.1).backward()
            optimizer.step()
            schedule.step()
            watch.step()
    row = watch.figures()
    model.eval()
    with torch.no_grad():
        parts = test_x.split(options.batch_size)
        found = torch.cat([model(pixel_values=prepare(part)).logits for part in parts])
    accuracy = 100 * (found.argmax(1) == test_y).double().mean().item()
    return {"Accuracy": accuracy, "Added weights": sum(p.numel() for p in tuned), **row}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", metavar="DATA.npz")
    parser.add_argument("rate", type=float)
    parser.add_argument("epochs", type=int)
    parser.add_argument("batch_size", type=int)
    parser.add_argument("--bfloat16", action="store_true", help="train in mixed precision")
    parser.add_argument("--rank", type=int, default=8, help="on queries and values")
    parser.add_argument("--timed_steps", type=int, default=0, help="estimate the time from so many")
    parser.add_argument("--seed", type=int, default=0)
    print(json.dumps(run(parser.parse_args())))
