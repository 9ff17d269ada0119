"""The rewritings in their order, with what each needs of a model and what it gives."""

from collections.abc import Callable
from typing import NamedTuple

from reductions import deadline
from reductions.form import Inverse, Model, Rewritten
from reductions.hankel.mosaic import has_hankel_norm
from reductions.rewriting import (
    centring,
    cone,
    corners,
    designs,
    determinants,
    faces,
    families,
    gauges,
    handwritten,
    inequalities,
    merging,
    separable,
    substitution,
    symmetry,
    tilting,
    variables,
)


class Step(NamedTuple):
    """A rewriting, which returns an equivalent model and its inverse, or None if it does not apply.

    It comes after a step that ``gives`` each thing that it ``needs``. Without that it is still
    exact, but misses its cases. One that ``repeats`` runs until it no longer applies.
    """

    rewrite: Callable[[Model], Rewritten]
    needs: str
    gives: str
    repeats: bool = True


STEPS = [
    Step(families.join_families, "", "whole-variables", False),
    Step(merging.merge_terms, "whole-variables", "whole-terms", False),
    Step(handwritten.recognise_nuclear_norm, "whole-terms", "nuclear-norms"),
    Step(symmetry.find_symmetric_variables, "whole-terms", "symmetry", False),
    Step(determinants.drop_implied_cone, "symmetry", "bare-determinants"),
    Step(determinants.absorb_cost, "bare-determinants", "tilted-determinants"),
    Step(determinants.even_out, "tilted-determinants", "even-determinants"),
    Step(symmetry.stack_tiny_matrices, "symmetry", "stacks", False),
    Step(handwritten.recognise_nuclear_norm, "symmetry", "nuclear-norms"),
    Step(inequalities.promote_inequalities, "symmetry stacks bare-determinants", "cone-gauges"),
    Step(symmetry.read_symmetric_parts, "cone-gauges", "plain-variables", False),
    Step(inequalities.batch_inequalities, "cone-gauges", "batches", False),
    Step(gauges.promote_matrix_norms, "nuclear-norms plain-variables", "matrix-gauges"),
    Step(substitution.eliminate_fixed_variable, "matrix-gauges", "fewer-variables"),
    Step(separable.minimise_out, "matrix-gauges", "fewer-variables"),
    Step(gauges.promote_group_norms, "whole-terms fewer-variables", "group-gauges"),
    Step(corners.list_corners, "group-gauges", "corners"),
    Step(gauges.promote_group_norms, "corners", "group-gauges"),
    Step(cone.fix_on_factor, "cone-gauges whole-terms", "held-sums"),
    Step(faces.restrict_to_face, "held-sums", "faces"),
    Step(tilting.absorb_linear_terms, "whole-terms group-gauges", "tilts"),
    Step(cone.bound_trace, "held-sums faces", "trace-bounds", False),
    Step(centring.take_out_columns, "group-gauges tilts", "centred-designs"),
    Step(designs.orthogonalise_design, "matrix-gauges centred-designs", "diagonal-design", False),
    Step(variables.shrink_free_variable, "fewer-variables", "short-variables"),
]
_FOR_HANKEL_NORMS = families.join_families, merging.merge_terms, gauges.promote_matrix_norms
"""A Hankel norm stands alone, and the other rewritings would take it for a plain nuclear norm."""


def rewritten(model: Model) -> tuple[Model, list[Inverse]]:
    inverses, is_hankel = [], has_hankel_norm(model)
    for step in (own for own in STEPS if not is_hankel or own.rewrite in _FOR_HANKEL_NORMS):
        while found := step.rewrite(model):
            deadline.check()
            model, inverse = found
            inverses.append(inverse)
            if not step.repeats:
                break
    return model, inverses
