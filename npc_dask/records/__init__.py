"""Plain records of a matrix and an answer, which statistics, files and reports share."""
