"""Pictures of results. Importing this package does not import matplotlib."""

from mpibloch.plots.overview import plot
from mpibloch.plots.style import check_picture_path

__all__ = ["check_picture_path", "plot"]
