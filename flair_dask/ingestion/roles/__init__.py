"""Which rows and columns of a table are counts. A "line" is a row or a column."""
