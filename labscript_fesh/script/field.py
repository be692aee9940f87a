"""Whether a shot's own field calibration can be of the coil that the connection table has."""

from ..calibration import FieldCalibration
from ..errors import InputError

#: A coil's geometry fixes its slope, so a new measurement moves it by far less than this fraction.
_SLOPE = 0.05
#: The offset may move by this fraction of the coil's full field, or these gauss: twice the Earth's.
_OFFSET, _LEAST_OFFSET_GAUSS = 0.02, 1.0
_CURE = (
    "Check its units, and that it is this coil's. If the coil has really changed, give it as "
    "field_calibration= in the connection table"
)


def check_plausible(new: FieldCalibration, known: FieldCalibration, upper_limit: float) -> None:
    if abs(new.gauss_per_amp / known.gauss_per_amp - 1) > _SLOPE:
        raise InputError(
            f"the new field calibration has {new.gauss_per_amp:.6g} G/A, which is more than "
            f"{100 * _SLOPE:g} % from the connection table's {known.gauss_per_amp:.6g} G/A. {_CURE}"
        )
    most = max(_OFFSET * abs(known.gauss_per_amp) * upper_limit, _LEAST_OFFSET_GAUSS)
    if abs(new.offset_gauss - known.offset_gauss) > most:
        raise InputError(
            f"the new field calibration has an offset of {new.offset_gauss:.6g} G, which is more "
            f"than {most:.3g} G from the connection table's {known.offset_gauss:.6g} G. {_CURE}"
        )
