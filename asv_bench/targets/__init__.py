"""skda beside its peers, one line a target: `python -m asv_bench.targets [ID ...]`."""
