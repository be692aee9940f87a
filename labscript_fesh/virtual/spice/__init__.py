"""ngspice as the plant: `virtual://spice?netlist=FILE` (docs/spice.md)."""
