"""Life tables, computed on arrays of rates so that every draw of a forecast gets its own."""
