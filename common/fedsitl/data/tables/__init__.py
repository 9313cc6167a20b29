"""From a file or DataFrame of any kind to columns. What the cells mean is left to `intake`."""
