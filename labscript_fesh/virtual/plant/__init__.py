"""What lies between the DAC's pins and the ADCs': the `coil` and `rc` plants (docs/plants.md)."""

from .dynamics import step
from .plant import PLANT_FAULTS, Plant, couple, make_plant

__all__ = ["PLANT_FAULTS", "Plant", "couple", "make_plant", "step"]
