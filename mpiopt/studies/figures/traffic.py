"""The graph of a run, with the bytes that its method sent over each edge."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize, to_rgba
from matplotlib.ticker import EngFormatter

from mpiopt.arrays import Bools, Floats, Ints
from mpiopt.errors import InputError
from mpiopt.solver.storage.result_file import opened
from mpiopt.studies.figures.style import plain

_MAX_AGENTS = 2000
_NAMED_UP_TO = 40
_IDLE = "#b8c0c8"
_ARROW_PLACE = 0.7  # Edges often cross at their middles.
_ARROW_INCHES = 0.13


@dataclass(frozen=True)
class Traffic:
    """The agents' names, the `edges` (E, 2), and their bytes both ways together (E,).

    An edge that `is_one_way` (E,) runs from its first agent to its second.
    """

    names: list[str]
    edges: Ints
    bytes: Floats
    is_one_way: Bools


def read_traffic(path: str) -> Traffic:
    """Read the graph and its traffic from a result file."""
    with opened(path) as file:
        names = file["graph/names"].asstr()[()].tolist()
        directed = file["graph/edges"][()]
        sent = file["edge_bytes"][()]
    if len(names) > _MAX_AGENTS:
        raise InputError(f"{path} has {len(names):,} agents; `traffic` draws up to {_MAX_AGENTS:,}")
    _, first, which, directions = np.unique(
        np.sort(directed, axis=1),
        axis=0,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    loads = np.bincount(which.ravel(), sent, len(first)).astype(float)
    return Traffic(names, directed[first], loads, directions == 1)


def draw_traffic(all_axes: Sequence[Axes], graphs: Sequence[Traffic]) -> None:
    """Draw a graph in each panel, all on one colour scale. An idle edge is dashed."""
    loads = np.concatenate([graph.bytes[graph.bytes > 0] for graph in graphs])
    if not len(loads):
        loads = np.ones(1)
    low = loads.min()
    high = loads.max()
    norm = LogNorm(low, high) if high > 30 * low else Normalize(0, high)
    # The scale's palest end would vanish on white.
    colours = ScalarMappable(norm, ListedColormap(colormaps["viridis"](np.linspace(0.75, 0, 256))))
    for axes, graph in zip(all_axes, graphs, strict=True):
        _draw_graph(axes, graph, colours)
    all_axes[0].figure.colorbar(
        colours,
        ax=list(all_axes),
        format=EngFormatter("B"),
        label="Traffic on an edge, both ways,\nwithout the monitor",
        shrink=0.85,
    )


def _draw_graph(axes: Axes, graph: Traffic, colours: ScalarMappable) -> None:
    places = _layout(graph)
    used = graph.bytes > 0
    ends = places[graph.edges]
    idle = LineCollection(
        list(ends[~used]), colors=_IDLE, linestyles="--", linewidths=0.8 * _thinning(len(ends))
    )
    axes.add_collection(idle)
    if used.any():
        widths = _thinning(used.sum()) * (1.5 + 1.2 * np.asarray(colours.norm(graph.bytes[used])))
        shades = colours.to_rgba(graph.bytes[used])
        axes.add_collection(LineCollection(list(ends[used]), colors=shades, linewidths=widths))
    if graph.is_one_way.any():
        _draw_arrowheads(axes, ends[graph.is_one_way], graph.bytes[graph.is_one_way], colours)
    named = len(places) <= _NAMED_UP_TO
    inside = named and max(map(len, graph.names)) <= 2
    # A node is large if its name goes inside it, and else shrinks as the nodes get many.
    size = min(30, 1200 / len(places))
    if inside:
        size = 170 if len(places) <= 20 else 110
    x, y = places.T
    axes.scatter(
        x,
        y,
        s=size,
        c="white",
        edgecolors="#24292f",
        linewidths=0.8 * _thinning(len(places)),
        zorder=3,
    )
    if named:
        _draw_names(axes, graph.names, places, inside)
    axes.margins(0.1)
    axes.set_axis_off()


def _draw_arrowheads(axes: Axes, ends: Floats, loads: Floats, colours: ScalarMappable) -> None:
    """Point each one-way edge, of which `ends` (E, 2, 2) holds the sender's place first."""
    along = ends[:, 1] - ends[:, 0]
    tips = ends[:, 0] + _ARROW_PLACE * along
    shades = np.where(loads[:, None] > 0, colours.to_rgba(loads), to_rgba(_IDLE))
    inches = _ARROW_INCHES * _thinning(len(ends))
    directions = along / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-12)
    # An arrow that is five widths long is all head.
    axes.quiver(
        *tips.T,
        *directions.T,
        color=shades,
        angles="xy",
        units="inches",
        scale_units="inches",
        scale=1 / inches,
        width=inches / 5,
        headwidth=4,
        pivot="tip",
    )


def _draw_names(axes: Axes, names: Sequence[str], places: Floats, inside: bool) -> None:
    for name, place in zip(names, places, strict=True):
        label = axes.annotate("", place, (0, -0.5 if inside else 8), textcoords="offset points")
        label.set(ha="center", va="center", fontsize=7, zorder=4)
        if not inside:
            label.set_bbox({"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.6})
        plain(label, name, 18)


def _thinning(count: int) -> float:
    """Return the factor for a line's width that keeps `count` of them apart."""
    return min(1.0, 8 / math.sqrt(1 + count))


def _layout(graph: Traffic) -> Floats:
    """Return the agents' places in the plane, of shape (N, 2)."""
    links = nx.empty_graph(len(graph.names))
    links.add_edges_from(graph.edges.tolist())
    # Kamada and Kawai's layout is the clearer, but its cost grows with the square of the agents.
    layout = nx.kamada_kawai_layout if len(links) <= 300 else nx.spectral_layout
    places = layout(links)
    return np.array([places[agent] for agent in links])
