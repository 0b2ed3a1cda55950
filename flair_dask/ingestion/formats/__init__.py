"""One module for each format or layout of a table of counts."""
