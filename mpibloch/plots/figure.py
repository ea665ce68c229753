"""A figure that is handed to the user, and so is drawn outside `picture`."""

import io
from typing import Any

import matplotlib
from matplotlib.figure import Figure


class StyledFigure(Figure):
    """Ticks are made only when they are drawn, so it carries its look. It needs no pyplot to show."""

    look: Any = None

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(self.look):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        with matplotlib.rc_context(self.look):
            self.savefig(stream, format="png", dpi=100, bbox_inches="tight")
        return stream.getvalue()
