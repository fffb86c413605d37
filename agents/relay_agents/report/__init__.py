"""Show a comparison: as a table, a CSV file, plots and a web page."""
