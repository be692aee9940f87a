"""What a lyse routine imports (docs/analysis.md). Nothing here imports lyse or Qt."""

from ..coil.eddy import EddyCurrents
from ..coil.mains import Mains
from .allan import AllanDeviation, Stability, allan_deviation, stability
from .breit_rabi import field_from_frequency, field_sensitivity, frequency_from_field
from .eddy_fit import EddyFit, fit_eddy_currents
from .field_fit import FieldFit, fit_field
from .health import HealthLog, HealthReport
from .health_plot import plot_health
from .holds import find_hold
from .inputs import AnalysisWarning
from .line_shape import RabiFit, fit_rabi, rabi_line
from .mains_fit import MainsFit, fit_mains
from .plots import plot_field_fit, plot_noise, plot_rabi, plot_scan_fit, plot_shot, plot_stability
from .rabi_scans import FieldPoint, measured_fields
from .series import ShotSeries
from .shot import Shot, load_shot, trace_labels
from .spectrum import Line, Spectrum, noise_spectrum
from .summary import settling_time, steady_window, summarise, window_statistics

__all__ = [
    "AllanDeviation",
    "AnalysisWarning",
    "EddyCurrents",
    "EddyFit",
    "FieldFit",
    "FieldPoint",
    "HealthLog",
    "HealthReport",
    "Line",
    "Mains",
    "MainsFit",
    "RabiFit",
    "Shot",
    "ShotSeries",
    "Spectrum",
    "Stability",
    "allan_deviation",
    "field_from_frequency",
    "field_sensitivity",
    "find_hold",
    "fit_eddy_currents",
    "fit_field",
    "fit_mains",
    "fit_rabi",
    "frequency_from_field",
    "load_shot",
    "measured_fields",
    "noise_spectrum",
    "plot_field_fit",
    "plot_health",
    "plot_noise",
    "plot_rabi",
    "plot_scan_fit",
    "plot_shot",
    "plot_stability",
    "rabi_line",
    "settling_time",
    "stability",
    "steady_window",
    "summarise",
    "trace_labels",
    "window_statistics",
]
