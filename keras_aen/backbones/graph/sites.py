"""Where adapters can go: after each block of the backbone."""

import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import keras

from keras_aen.backbones.graph import operations
from keras_aen.backbones.graph.graph import Graph, Step
from keras_aen.backbones.graph.layout import Layout
from keras_aen.backbones.graph.tokens.stream import stream_blocks

SiteSelector = str | re.Pattern[str] | Iterable[str] | Callable[[keras.Layer], bool] | None


@dataclass(frozen=True)
class Site:
    name: str
    tensor: int


def find_sites(graph: Graph, layouts: dict[int, Layout], selector: SiteSelector) -> list[Site]:
    """The sites that `selector` picks, in order. Naming any layer of a block picks the block."""
    blocks = _blocks(graph, layouts)
    if selector is None:
        sites = _named(blocks)
        if not sites:
            raise ValueError(
                "The backbone has no site for an adapter: it needs a convolution, a hidden dense "
                "layer or a transformer block before its classifier. If one is hidden inside a "
                "custom layer, name that layer with `wrap(backbone, sites=[...])`."
            )
        return sites
    if isinstance(selector, str | re.Pattern):
        sites = _matching(graph, layouts, blocks, _pattern_test(selector, graph))
    elif callable(selector):
        sites = _matching(graph, layouts, blocks, selector)
    else:
        sites = _listed(graph, layouts, blocks, list(selector))
    if not sites:
        raise ValueError(
            f"`sites` selects no site. Choose among {_some(_named(blocks))}. "
            f"Received: sites={selector!r}"
        )
    return sites


def _blocks(graph: Graph, layouts: dict[int, Layout]) -> dict[int, list[keras.Layer]]:
    """The layers of each block, by the tensor that ends it. A shortcut joins its main branch."""
    members = {block[-1].outputs[0]: list(block) for block in stream_blocks(graph)}
    taken = {step for block in members.values() for step in block}
    for index, step in enumerate(graph.steps):
        if (
            step not in taken
            and operations.starts_block(step.op)
            and _can_hold_adapter(step, layouts)
        ):
            steps = _block_from(index, graph, layouts)
            members.setdefault(steps[-1].outputs[0], []).extend(steps)
    return {
        end: [step.op for step in members[end] if isinstance(step.op, keras.Layer)]
        for end in sorted(members)
    }


def _can_hold_adapter(step: Step, layouts: dict[int, Layout]) -> bool:
    layout = layouts[step.outputs[0]]
    return layout.in_network and not layout.pooled and 1 <= len(layout.shape) <= 4


def _block_from(index: int, graph: Graph, layouts: dict[int, Layout]) -> list[Step]:
    """Follow a kernel's output up to the last point that all its paths pass in the same shape.

    That takes in the norm, the activation, squeeze-and-excitation and the sum with a shortcut.
    """
    steps = [graph.steps[index]]
    start = steps[0].outputs[0]
    shape = layouts[start].shape

    def readers(tensor: int) -> int:
        return len(graph.consumers[tensor]) + (tensor in graph.outputs)

    unread, length = {start: readers(start)}, 1
    for step in graph.steps[index + 1 :]:
        read = unread.keys() & step.inputs
        if not read:
            continue
        layout = layouts[step.outputs[0]]
        if not layout.pooled and (operations.starts_block(step.op) or layout.shape != shape):
            break
        steps.append(step)
        unread = {t: count - (t in read) for t, count in unread.items() if count > (t in read)}
        unread |= {tensor: readers(tensor) for tensor in step.outputs}
        passive = isinstance(step.op, (*operations.DROPOUTS, *operations.LOCAL_POOLS))
        if len(unread) == 1 and not layout.pooled and not passive:
            length = len(steps)
    return steps[:length]


def _named(blocks: dict[int, list[keras.Layer]]) -> list[Site]:
    return _distinct([Site(members[-1].name, end) for end, members in blocks.items()])


def _distinct(sites: Sequence[Site]) -> list[Site]:
    """Number repeated names, which shared layers and nested models give."""
    seen: Counter[str] = Counter()
    result = []
    for site in sites:
        seen[site.name] += 1
        repeat = seen[site.name]
        result.append(site if repeat == 1 else replace(site, name=f"{site.name}#{repeat}"))
    return result


def _matching(
    graph: Graph,
    layouts: dict[int, Layout],
    blocks: dict[int, list[keras.Layer]],
    test: Callable[[keras.Layer], bool],
) -> list[Site]:
    sites = [site for site in _named(blocks) if any(map(test, blocks[site.tensor]))]
    return sites or _distinct(
        [
            Site(step.op.name, step.outputs[0])
            for step in graph.steps
            if isinstance(step.op, keras.Layer)
            and layouts[step.outputs[0]].in_network
            and test(step.op)
        ]
    )


def _listed(
    graph: Graph, layouts: dict[int, Layout], blocks: dict[int, list[keras.Layer]], names: list[str]
) -> list[Site]:
    defaults = _named(blocks)
    chosen: dict[int, str] = {}
    for name in names:
        found = [site for site in defaults if site.name == name] or _matching(
            graph, layouts, blocks, partial(_is_named, name)
        )
        if not found:
            raise ValueError(
                f"The backbone has no layer {name!r} that an adapter can follow. "
                f"Its sites are {_some(defaults)}."
            )
        for site in found:
            chosen.setdefault(site.tensor, name)
    return _distinct([Site(chosen[tensor], tensor) for tensor in sorted(chosen)])


def _is_named(name: str, layer: keras.Layer) -> bool:
    return layer.name == name


def _pattern_test(pattern: str | re.Pattern[str], graph: Graph) -> Callable[[keras.Layer], bool]:
    """A string is a shell pattern if it matches a layer as one, else a regular expression."""
    if isinstance(pattern, str):
        shell = re.compile(r"\A" + fnmatch.translate(pattern))
        try:
            matches = any(shell.match(step.op.name) for step in graph.steps)
            pattern = shell if matches else re.compile(pattern)
        except re.error:
            pattern = shell
    return lambda layer: bool(re.search(pattern, layer.name))


def _some(sites: Sequence[Site], most: int = 30) -> str:
    names = [site.name for site in sites]
    return f"{names[:most]}" + (f" and {len(names) - most} more" if len(names) > most else "")
