"""The classes of CVXPY's expression nodes and constraints, few of which are public."""

from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.imag import imag
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.real import real
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm, decomp_quad
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import (
    PSD,
    SOC,
    Equality,
    ExpCone,
    FiniteSet,
    Inequality,
    NonNeg,
    NonPos,
    PowCone3D,
    PowConeND,
    Zero,
)
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

__all__ = [
    "PSD",
    "SOC",
    "AddExpression",
    "AffAtom",
    "Atom",
    "AxisAtom",
    "Concatenate",
    "DivExpression",
    "Elementwise",
    "Equality",
    "ExpCone",
    "FiniteSet",
    "Hstack",
    "Inequality",
    "MulExpression",
    "NegExpression",
    "NonNeg",
    "NonPos",
    "PartialProblem",
    "Pnorm",
    "PowCone3D",
    "PowConeND",
    "Power",
    "PowerApprox",
    "Promote",
    "QuadForm",
    "Sum",
    "SuppFuncAtom",
    "Trace",
    "Vstack",
    "Wrap",
    "Zero",
    "broadcast_to",
    "conj",
    "decomp_quad",
    "diag_mat",
    "diag_vec",
    "imag",
    "index",
    "indicator",
    "multiply",
    "real",
    "reshape",
    "special_index",
    "transpose",
]
