"""One reader for each file format. Each gives a table with the file's own names, and a way to name a row."""
