"""From recorded shots to corrections (docs/learning.md). Nothing here imports lyse or Qt."""

from .learn import learn
from .report import LearningReport, plot_learning

__all__ = ["LearningReport", "learn", "plot_learning"]
