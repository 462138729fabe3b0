"""The one door for old files: what any released format describes, in the current format.

It needs no TensorFlow. `migrate_statistics` does the same for a task's statistics.
"""

import json

from keras_aen.aliases import Config, Json
from keras_aen.versions import check_version

FORMAT_VERSION = 4

# Fields of `Recipe`, with the value that describes how tasks were trained before each existed.
_BEFORE_THEY_EXISTED: Config = {"widen": False, "depths": False}
# A field, the last format with its earlier default, that default, and today's.
_CHANGED_DEFAULTS = [
    ("lasso", 2, 1.0, 0.05),  # Of `Recipe.paper()`.
    ("mac_price", 2, 0.25, 0.05),
    ("search_share", 3, 0.3, 0.2),
    ("search_steps", 3, [90, 300], (80, 300)),
]
STRANGENESS = (0.05, True)  # How formats 2 and 3 measured it.


def task_config(stored: Config) -> Config:
    """The JSON of a `TaskConfig`. `stored` is left as it is."""
    version = stored.get("format_version")
    check_version(version, FORMAT_VERSION)
    try:
        return stored if version == FORMAT_VERSION else _task_config(stored, version)
    except (ArithmeticError, AttributeError, LookupError, TypeError) as error:
        raise ValueError(f"Its description is damaged ({error!r:.100}). Copy it again.") from error


def _task_config(stored: Config, version: Json) -> Config:
    config = {key: value for key, value in stored.items() if key not in ("multi_label", "revision")}
    record = _record(stored.get("record"))
    config |= {
        "format_version": FORMAT_VERSION,
        "kind": _kind(stored),
        "recipe": _recipe(stored["recipe"]),
        "record": record,
        "by_hand": record.get("steps") is None,
        "pools_padding": stored.get("pools_padding", version < 3),
        "whole_texts": False,
        "strangeness": STRANGENESS if version > 1 else None,
        "precedence": -stored.get("revision", 0),  # The newest version answered.
    }
    if solver := stored.get("solver"):
        config["solver"] = {key: solver[key] for key in ("depths", "weight_unit", "class_weights")}
        config["solver"]["max_params"] = solver.get("max_params")
        if version == 2:
            # Its `extend` kept the first calibration, which no other task has.
            config["family"] = json.dumps(solver["chosen"])
            config["precedence"] = -(record.get("extensions") or 0)
            if _are_balanced(solver["class_weights"]):
                config["solver"]["class_weights"] = "balanced"
    return config


def checkpoint(progress: Config, first_rank: int) -> Config:
    """The description of an unfinished run.

    Args:
        first_rank: Of the first weight that it stores.

    The run gains `inherited`: for some fields of its recipe, a value that a caller may pass today
    and still go on with the stored one. `None` stands for any.
    """
    version = progress["format_version"]
    check_version(version, FORMAT_VERSION)
    if version == FORMAT_VERSION:
        return progress
    run = dict(progress["run"])
    stored = dict(run["recipe"])
    inherited: Config = dict.fromkeys(("adapter", "widen", "depths", "screen", "label_smoothing"))
    if version == 1 and "widen" in stored:
        # Such a run chose its kind of adapter from the data. A wide one begins with a gain.
        stored["widen"] = first_rank == 1
    if version == 2 and run.get("head"):
        depths, chosen = run["head"]["depths"], run["head"]["chosen"]
        run["head"] = {"summed": depths, "read": depths[: chosen[0]]}
    for name, last, then, now in _CHANGED_DEFAULTS:
        if version <= last and stored[name] == then:
            inherited[name] = now
    if run.get("style") == "near":  # Format 2 had narrow adapters for data like the backbone's.
        stored |= {"widen": False, "reduction": 2 * stored["reduction"]}
        inherited["reduction"] = None
    if stored.get("validate_every_class", True):  # It trained on other samples of the same data.
        run.pop("samples", None)
    run |= {"recipe": _recipe(stored), "inherited": inherited}
    run["length"] = run["epochs or batch size"]  # It may have held out another number of samples.
    return progress | {"run": run}


def _kind(stored: Config) -> str:
    head = stored.get("head")
    if head is None:
        return "tags" if stored.get("multi_label") else "label"
    return "boxes" if head.get("registered_name") == "keras_aen>DetectionHead" else "custom"


def _recipe(stored: Config) -> Config:
    recipe = _BEFORE_THEY_EXISTED | stored
    for gone in ("depth_price", "validate_every_class"):
        recipe.pop(gone, None)
    # Some fields switched others off, or overruled them.
    recipe["depths"] = recipe["depths"] and recipe["calibrate"]
    recipe["widen"] = recipe["widen"] and recipe["calibrate"] and recipe["adapter"] == "light"
    recipe["screen"] = recipe.get("screen", False) and recipe["calibrate"]
    if recipe["adapter"] == "light":
        recipe["adapter"] = "auto"
    if recipe.get("gate_noise", True):
        recipe["gate_noise"] = "auto"
    if recipe["label_smoothing"] <= (0.1 if recipe["widen"] else 0):
        recipe["label_smoothing"] = "auto"
    return recipe


def _record(stored: Json) -> Config:
    """A damaged one is dropped, since only pictures need it."""
    try:
        record = dict(stored or {})
        score = None
        if confusion := record.get("confusion"):
            count = sum(n for _, _, n in confusion)
            right = sum(n for true, predicted, n in confusion if true == predicted)
            score = ["accuracy", right / count, count]
        for metric in ("mAP", "mAP50"):
            if measured := record.pop(metric, None):
                score = [metric, *measured]
    except (TypeError, ValueError, ZeroDivisionError):
        return {}
    return record | {"validation": score}


def _are_balanced(weights: list[float] | None) -> bool:
    """Format 2 stored "balanced" as numbers, whose reciprocals have a mean of 1."""
    if not weights or min(weights) <= 0:
        return False
    return abs(sum(1 / weight for weight in weights) / len(weights) - 1) < 1e-5
