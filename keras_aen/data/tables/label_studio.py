"""Flattens a task of Label Studio's full JSON export to a record like those of its JSON-MIN."""

from collections.abc import Mapping

from keras_aen.aliases import Json

REGIONS = "regions"
SPARE = "other annotations"

_SIZE = ("original_width", "original_height")
_CHOSEN = {"choices", "taxonomy"}


def flattened(record: Mapping[str, Json]) -> Mapping[str, Json]:
    """Returns the task's data with its `label` or `regions`, and any other record as it is."""
    given = record.get("annotations", record.get("completions"))
    if not isinstance(record.get("data"), dict) or not isinstance(given, list):
        return record
    # The data's other fields could pass for the label.
    data = {key: v for key, v in record["data"].items() if key not in ("label", REGIONS)}
    done = [annotation for annotation in given if not annotation.get("was_cancelled")]
    if not done:
        return data | {"label": None}
    chosen = max(
        reversed(done), key=lambda a: (bool(a.get("ground_truth")), a.get("updated_at") or "")
    )
    choices: list[Json] = []
    regions: dict[Json, dict[str, Json]] = {}
    shapes = {
        result["id"]
        for result in chosen["result"]
        if "id" in result and {"x", "points"} & result.get("value", {}).keys()
    }
    for number, result in enumerate(chosen["result"]):
        value = result.get("value", {})
        is_of_region = result.get("id", number) in shapes
        if is_of_region or ("original_width" in result and not value.keys() <= _CHOSEN):
            # A shape and its label are two results with one id, unless one tag made both.
            size = {key: result[key] for key in _SIZE if key in result}
            regions.setdefault(result.get("id", number), {}).update(value | size)
        else:
            choices += chosen_in(value)
    return data | {"label": choices or None, REGIONS: list(regions.values()), SPARE: len(done) - 1}


def chosen_in(value: Mapping[str, Json]) -> list[Json]:
    """What was picked in a list of choices, or at the end of each path through a taxonomy."""
    return [*value.get("choices", []), *(path[-1] for path in value.get("taxonomy", []))]
