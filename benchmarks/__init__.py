"""Speed and memory beside the peers. `make bench` runs all; `python -m benchmarks NAME` one."""
