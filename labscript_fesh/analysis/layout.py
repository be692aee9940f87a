"""Keeps a figure's labels apart in a window of any size."""

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

#: In inches: the smallest figure that has room for the labels at their usual size.
_FULL_WIDTH, _FULL_HEIGHT = 7.6, 6.2
#: Smaller letters than this share of the usual size could not be read.
_LEAST_SCALE = 0.5


class ShrinkingLayout(ConstrainedLayoutEngine):
    """Shrinks the text with the figure, since lyse keeps a window to two thirds of the screen."""

    _scale = 1.0

    def execute(self, fig: Figure) -> None:
        width, height = fig.get_size_inches()
        scale = max(min(width / _FULL_WIDTH, height / _FULL_HEIGHT, 1.0), _LEAST_SCALE)
        if scale != self._scale:
            for text in fig.findobj(Text):
                text.set_fontsize(float(text.get_fontsize()) * scale / self._scale)
            self._scale = scale
        super().execute(fig)
