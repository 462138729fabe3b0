"""Runs the benchmarks one by one, and writes their tables into the docs.

    python -m benchmarks --data FOLDER [--torch_python PYTHON] [NAME ...]

A row that is in `results/` already is kept, so a stopped run goes on where it was. Delete a row
or a file there to measure it again. docs/benchmarks.md says what the folder holds.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks import tables


def commands(data: Path, torch_python: str | None, release: str | None) -> dict[str, list[str]]:
    """For each name, a module and its flags."""
    everything = f"--data={data}"
    cifar = f"--data={data / 'cifar10'}"
    domains = f"--data={data / 'domains'}"
    growing = f"--data={data / 'growing'}"
    grocery = f"--data={data / 'growing/grocery'}"
    texts = f"--data={data / 'text'}"
    earlier = [f"--release={release}"] if release else []
    torch = [f"--torch_python={torch_python}"] if torch_python else []
    return {
        "cifar100": ["cifar100", f"--data={data / 'cifar100'}"],
        "five_tasks": ["five_tasks", cifar],
        "baselines": ["baselines", cifar],
        "paper": ["paper", cifar],
        "domains": ["domains", domains],
        "placement": ["placement", everything],
        "trials": ["trials", everything],
        "choice": ["choice", everything],
        "growing": ["growing", growing],
        "histories": ["histories", everything],
        "edits": ["edits", growing],
        "routing": ["routing", domains],
        "strangers": ["strangers", everything],
        "traffic": ["traffic", everything],
        "known": ["known", everything],
        "kinds": ["kinds", everything],
        "cifar50": ["cifar50", f"--data={data / 'cifar100'}"],
        "corrections": ["corrections", domains, *earlier],
        "review": ["review", everything],
        "moving": ["moving", domains],
        "text_tasks": ["text_tasks", texts],
        "detection": ["detection", f"--data={data / 'detection'}"],
        "detection_growing": ["detection_growing", f"--data={data / 'detection'}"],
        "speed": ["speed", cifar, *torch],
        "transformer_peers": ["transformer_peers", domains, *torch],
        "scaling": ["scaling"],
        "latency": ["latency"],
        "opening": ["opening"],
        "exports": ["exports", grocery],
        "server": ["server", grocery],
        "server_lessons": ["server", grocery, "--part=lessons"],
        "server_kills": ["server", grocery, "--part=kills"],
        "server_memory": ["server_memory"],
        "startup": ["server", grocery, "--part=startup"],
        "applications": ["applications"],
        "timm_parity": ["timm_parity", *torch],
        "torchvision_parity": ["torchvision_parity", *torch],
        "transformers_parity": ["transformers_parity", *torch],
        "text_parity": ["text_parity", *torch],
    }


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the default is all")
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data sets")
    parser.add_argument("--torch_python", help="a Python with torch, timm, transformers and peft")
    parser.add_argument("--release", help="a checkout of release 0.3")
    options = parser.parse_args()
    known = commands(options.data, options.torch_python, options.release)
    if unknown := set(options.names) - set(known):
        parser.error(f"expected some of {', '.join(known)}; received {', '.join(unknown)}")
    failed = []
    for name in options.names or known:
        module, *arguments = known[name]
        line = [sys.executable, "-m", f"benchmarks.{module}", "--resume", *arguments]
        if subprocess.run(line, check=False).returncode:
            failed.append(name)
        tables.write()
    if failed:
        print(f"These failed: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
