"""The twin: the gateware's arithmetic and order of work in integers, a loop step at a time.

Its folders and modules mirror `gateware_amaranth`. Tests hold the two to identical traces.

Each core has a record of its own, which its functions take first, as `r`, and alone may write.
The other records that they take are their input ports.
"""
