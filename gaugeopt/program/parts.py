"""The parts of a model that share no term."""

from dataclasses import replace

import networkx as nx

from reductions.affine.expression import Affine
from reductions.form import Model


def independent_parts(model: Model) -> list[Model]:
    """Return a model for each group of variables that terms or the budget tie together."""
    groups = nx.utils.UnionFind(model.variables)
    for leaves in (
        *(t.argument.leaves for t in model.terms),
        [g.variable for g in model.gauges if g.share],
    ):
        groups.union(*leaves)
    return [_part(model, variables) for variables in groups.to_sets()]


def _part(model: Model, variables: set[int]) -> Model:
    costs = tuple(piece for piece in model.linear.linear if piece.source.leaf in variables)
    return replace(
        model,
        variables={v: unknown for v, unknown in model.variables.items() if v in variables},
        terms=tuple(term for term in model.terms if term.argument.leaves & variables),
        linear=Affine((1,), costs),
        gauges=tuple(gauge for gauge in model.gauges if gauge.variable in variables),
    )
