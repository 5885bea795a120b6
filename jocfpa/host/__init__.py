"""Everything with a side effect: clocks, files, devices, and objectives outside JAX."""
