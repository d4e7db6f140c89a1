"""One problem for many parameter sets, on all cores, devices and hosts."""
