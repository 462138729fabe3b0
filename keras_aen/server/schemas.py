"""The bodies of requests and answers, as `/openapi.json` describes them."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from keras_aen.aliases import Config
from keras_aen.server.answers import Kind
from keras_aen.tasks.thresholds import Thresholds

Label = str | int | bool


class Classified(BaseModel):
    task: str
    label: Label | list[Label] | float = Field(description="A class, the tags, or a number.")
    confidence: float | None = Field(description="Null for a number.")
    known: bool = Field(description="False for an input unlike all that the task learned.")
    accepted: bool = Field(description="`known`, and past the task's thresholds if it has any.")
    familiarity: float = Field(description="From 0 for a stranger, to 1.")
    labels: list[Label | float] = Field(description="The `top` likeliest, best first.")
    confidences: list[float | None]


class Classifications(BaseModel):
    results: list[Classified]


class Detected(BaseModel):
    boxes: list[Annotated[list[float], Field(min_length=4, max_length=4)]] = Field(
        description="x1, y1, x2, y2 in pixels of the upright image, best first."
    )
    labels: list[Label]
    scores: list[float]


class Detections(BaseModel):
    results: list[Detected]


class ServedTask(BaseModel):
    name: str
    kind: Kind
    classes: list[Label]
    thresholds: Thresholds | None = Field(description="What `calibrate` stored.")


class Tasks(BaseModel):
    backbone: str | None = Field(description="Null until the first lesson makes the store.")
    takes: Literal["images", "text", "arrays"] | None
    tasks: list[ServedTask]
    teach: bool = Field(description="Whether the server takes lessons.")


class Taught(BaseModel):
    task: str
    classes: list[Label]


class Group(BaseModel):
    example: int = Field(description="The index of the input to label.")
    members: list[int] = Field(description="The indices of those like it.")


class Groups(BaseModel):
    groups: list[Group]


class Health(BaseModel):
    status: Literal["ok"]
    tasks: int
    problems: list[str] = Field(description="Why some of the store is not served as it is on disk.")


class Refusal(BaseModel):
    detail: str = Field(description="The cause, and what to do.")


FILES = ("multipart/form-data", "files", {"type": "string", "format": "binary"})
TEXTS = ("application/json", "texts", {"type": "string"})
_LABEL = {"description": "A class, a list of tags, a number, or `boxes` with their `labels`."}


def request_body(*forms: tuple[str, str, Config], labelled: bool = False) -> Config:
    """For a route that reads its body itself, where FastAPI cannot see it."""
    content = {}
    for media_type, key, item in forms:
        items = {key: item, "labels": _LABEL} if labelled else {key: item}
        properties = {name: {"type": "array", "items": own} for name, own in items.items()}
        schema = {"type": "object", "required": list(items), "properties": properties}
        content[media_type] = {"schema": schema}
    return {"requestBody": {"required": True, "content": content}}
