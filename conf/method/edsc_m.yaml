name: edsc_m
