"""Pure functions of small arrays: spectrum, tests, estimators and diagnostics."""
