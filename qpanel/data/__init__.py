"""From a table to arrays and cells: the only place that cleans input."""
