"""Plant equations. A new plant is one file here and one line in `registry`."""
