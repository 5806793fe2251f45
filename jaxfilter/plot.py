"""Pictures of solves. They need matplotlib, which the extra `plot` installs."""

from jaxfilter._plots.basins import basins
from jaxfilter._plots.convergence import convergence
from jaxfilter._plots.filter import filter

__all__ = ["basins", "convergence", "filter"]
