"""What a solve returns, and its forms as text, tables and files.

`result` has the public `Result`, which `storage` saves as JSON and `table` prints. `solution_files`
writes a solution in mpi-sppy's files. `decisions` reads a first-stage decision back from any of
those, or from a spreadsheet. Every file is written atomically, through `files`.
"""
