"""Pictures of solves. They need matplotlib: `pip install matplotlib`, or the extra `plot`."""

from jaxfilter._plots.basins import basins
from jaxfilter._plots.convergence import convergence
from jaxfilter._plots.filter import filter

__all__ = ["basins", "convergence", "filter"]
