"""From a table, however it is laid out, to deaths and exposures."""
