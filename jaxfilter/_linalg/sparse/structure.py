"""All that is worked out from a problem's patterns while it is traced."""

import dataclasses

from jaxfilter._linalg.sparse.colouring import Colouring
from jaxfilter._linalg.sparse.saddle_point import SaddleStructure
from jaxfilter._linalg.sparse.square import SquareStructure


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    jacobian: Colouring  # of the residual, or of the constraints
    hessian: Colouring  # of the Lagrangian; it is empty for equations
    saddle: SaddleStructure
    square: SquareStructure | None
