"""The data sets that have names: public benchmarks, and synthetic tasks that are generated on the spot."""
