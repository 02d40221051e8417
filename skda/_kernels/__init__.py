"""Compiled loops: arrays in, arrays out. Nothing here knows scikit-learn, threads or MPI."""
