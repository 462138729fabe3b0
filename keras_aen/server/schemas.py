"""The bodies of requests and answers, as `/openapi.json` describes them."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from keras_aen.server.answers import Kind

Label = str | int | bool


class Classified(BaseModel):
    task: str
    label: Label
    confidence: float
    known: bool | None = Field(description="False for an input unlike all that the task learned.")
    familiarity: float | None = Field(description="From 0 to 1. `known` is true from 0.05.")
    labels: list[Label] = Field(description="The `top` likeliest, best first.")
    confidences: list[float]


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


class Tasks(BaseModel):
    backbone: str
    takes: Literal["images", "text", "arrays"]
    tasks: list[ServedTask]


class Health(BaseModel):
    status: Literal["ok"]
    tasks: int
    problems: list[str] = Field(description="Why some of the store is not served as it is on disk.")


class Refusal(BaseModel):
    detail: str = Field(description="The cause, and what to do.")


def _list_body(key: str, item: dict[str, str]) -> dict[str, object]:
    properties = {key: {"type": "array", "items": item}}
    return {"schema": {"type": "object", "required": [key], "properties": properties}}


FILES_BODY = {"multipart/form-data": _list_body("files", {"type": "string", "format": "binary"})}
TEXTS_BODY = {"application/json": _list_body("texts", {"type": "string"})}
