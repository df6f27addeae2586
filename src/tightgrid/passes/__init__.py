"""The steps of the algorithm, each from values to values. `job/execute.py` puts them in order."""
