"""Runs the benchmarks one by one, and writes their tables into the docs.

    python -m benchmarks --data FOLDER [--torch_python PYTHON] [--all] [NAME ...]

A row that is in `results/` already is kept, so a stopped run goes on where it was. Delete a row
or a file there to measure it again. docs/benchmarks.md says what the folder holds.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks import tables

# The docs have no figure from these benchmarks, or from the rows that these flags leave out.
UNDOCUMENTED = ("ablations", "baselines", "serving")
DOCUMENTED_ROWS = {
    "five_tasks": ["--skip=DINOv2*"],
    "few_images": ["--only=*: 2 a class"],
    "growing_resnet18": ["--skip=*defaults", "--skip=pacs*"],
    "cifar100": ["--skip=The same*"],
    "heat_maps": ["--skip=dinov2*adapters"],
    "routing": ["--only=Five domains"],
    "transformer_tasks": ["--only=gtsrb:*"],
    "choice": ["--only=`resnet18`, 112 px", "--only=`dinov2_small`, 112 px"],
    "scaling": ["--skip=* of 10 classes"],
    "detection": ["--alone=bccd"],
}


def commands(data: Path, torch_python: str | None) -> dict[str, list[str]]:
    cifar, domains, growing = (f"--data={data / n}" for n in ("cifar10", "domains", "growing"))
    grocery = f"--data={data / 'growing/grocery'}"
    torch = [f"--torch_python={torch_python}"] * bool(torch_python)
    routing = [f"--domains={data / 'domains'}", f"--cifar100={data / 'growing/cifar100'}"]
    return {
        "five_tasks": ["five_tasks", cifar],
        "domains": ["domains", domains],
        "few_images": ["few_images", domains],
        "placement": ["placement", f"--data={data}"],
        "histories": ["histories", f"--data={data}"],
        "edits": ["edits", growing],
        "strangers": ["strangers", f"--data={data}"],
        "ablations": ["ablations", domains],
        "growing_resnet18": ["growing", growing],
        "cifar100": ["cifar100", f"--data={data / 'cifar100'}"],
        "review": ["review", f"--data={data}"],
        "heat_maps": ["heat_maps", f"--data={data}"],
        "routing": ["routing", *routing],
        "transformer_tasks": ["transformer_tasks", domains, *torch],
        "choice": ["choice", f"--data={data}"],
        "text_tasks": ["text_tasks", f"--data={data / 'text'}"],
        "text_peers": ["text_peers", f"--data={data / 'text'}", *torch],
        "speed": ["speed", cifar, *torch],
        "scaling": ["scaling"],
        "baselines": ["baselines", cifar],
        "detection": ["detection", f"--data={data / 'detection'}"],
        "serving": ["serving", cifar],
        "exports": ["exports", f"--data={data / 'growing/grocery'}"],
        "latency": ["serving", "--latency"],
        "server": ["server", grocery],
        "server_changes": ["server", grocery, "--part=changes"],
        "startup": ["server", grocery, "--part=startup"],
        "opening": ["opening"],
        "paper": ["paper", cifar],
    }


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the default is all in the docs")
    parser.add_argument("--all", action="store_true", help="also what the docs do not show")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--torch_python", help="a Python with torch, timm, transformers and peft")
    options = parser.parse_args()
    known, failed = commands(options.data, options.torch_python), []
    if unknown := set(options.names) - set(known):
        parser.error(f"expected some of {', '.join(known)}; received {', '.join(unknown)}")
    usual = [name for name in known if options.all or name not in UNDOCUMENTED]
    for name in options.names or usual:
        module, *arguments = known[name] + ([] if options.all else DOCUMENTED_ROWS.get(name, []))
        line = [sys.executable, "-m", f"benchmarks.{module}", "--resume", *arguments]
        if subprocess.run(line, check=False).returncode:
            failed.append(name)
        tables.write()
    if failed:
        print(f"These failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
