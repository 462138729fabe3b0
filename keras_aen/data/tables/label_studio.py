"""Flattens a task of Label Studio's full JSON export to a record like those of its JSON-MIN."""

from collections.abc import Mapping

from keras_aen.aliases import Json

REGIONS = "regions"

_SIZE = ("original_width", "original_height")


def flattened(record: Mapping[str, Json]) -> tuple[Mapping[str, Json], dict[str, list[Json]]]:
    """A task's data with its regions, and the answers to each question. Other records stay."""
    given = record.get("annotations", record.get("completions"))
    if not isinstance(record.get("data"), dict) or not isinstance(given, list):
        return record, {}
    # The data's other fields could pass for the annotation.
    data = {key: value for key, value in record["data"].items() if key not in ("label", REGIONS)}
    done = [annotation for annotation in given if not annotation.get("was_cancelled")]
    if not done:
        return data, {}
    latest = max(
        reversed(done), key=lambda a: (bool(a.get("ground_truth")), a.get("updated_at") or "")
    )
    answers: dict[str, list[Json]] = {}
    regions: dict[Json, dict[str, Json]] = {}
    results = [(own.get("id", n), own) for n, own in enumerate(latest["result"])]
    shapes = {key for key, result in results if {"x", "points"} & result.get("value", {}).keys()}
    for key, result in results:
        value = result.get("value", {})
        if key in shapes or ("original_width" in result and not chosen_in(value)):
            # A shape and its label are two results with one id, unless one tag made both.
            size = {side: result[side] for side in _SIZE if side in result}
            regions.setdefault(key, {}).update(value | size)
        elif chosen := chosen_in(value):
            answers.setdefault(result.get("from_name", "label"), []).extend(chosen)
    return data | {REGIONS: list(regions.values())}, answers


def chosen_in(value: Mapping[str, Json]) -> list[Json]:
    """What was picked in a list of choices, or at the end of each path through a taxonomy."""
    return [*value.get("choices", []), *(path[-1] for path in value.get("taxonomy", []))]
