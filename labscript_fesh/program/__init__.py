"""Waveforms, gains and limits in SI units as the controller's tables, and back."""

from ..coil.settings import CoilSettings
from .program import Program
from .timeline import Timeline

__all__ = ["CoilSettings", "Program", "Timeline"]
