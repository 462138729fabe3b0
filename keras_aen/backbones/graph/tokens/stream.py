"""The residual stream of our own transformers."""

from keras import layers

from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.tokenizer import Tokenizer

_BLOCK = (
    *(layers.LayerNormalization, layers.MultiHeadAttention, layers.Add),
    *(layers.LayerNormalization, layers.Dense, layers.Dense, layers.Add),
)
_TEXT_BLOCK = (*_BLOCK[1:], layers.LayerNormalization)  # Its norms follow the sums.


def stream_blocks(graph: Graph) -> list[tuple[Step, ...]]:
    """The steps of each block that follows an embedding of our own form.

    Other transformers of plain layers keep a site after every kernel: stored tasks rely on that.
    """
    blocks = text_blocks(graph)
    for index, step in enumerate(graph.steps):
        if _is_our_embedding(step, graph):
            for start in range(index + 1, len(graph.steps), len(_BLOCK)):
                block = graph.steps[start : start + len(_BLOCK)]
                if tuple(type(member.op) for member in block) != _BLOCK:
                    break
                blocks.append(block)
    return blocks


def text_blocks(graph: Graph) -> list[tuple[Step, ...]]:
    """The steps of each block of `text_encoder`."""
    if not any(isinstance(step.op, Tokenizer) for step in graph.steps):
        return []
    runs = (graph.steps[start : start + len(_TEXT_BLOCK)] for start in range(len(graph.steps)))
    return [run for run in runs if tuple(type(step.op) for step in run) == _TEXT_BLOCK]


def _is_our_embedding(step: Step, graph: Graph) -> bool:
    before = graph.producers.get(step.inputs[0])
    return (
        type(step.op) is layers.EinsumDense
        and (step.op.equation, step.op.bias_axes) == ("btp,pd->btd", "td")
        and before is not None
        and type(before.op) is layers.ZeroPadding1D
    )
