"""Measure how many random faults in the solvers `qjax verify` catches."""
