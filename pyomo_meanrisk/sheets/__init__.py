"""Read CSV files as people, spreadsheets and pandas save them.

`sheet` is the one reader: it finds a file's encoding and separator, and gives its rows. `cells`
splits a line, and `numbers` reads a cell. `scenarios` and `decisions` then find their tables.
"""
