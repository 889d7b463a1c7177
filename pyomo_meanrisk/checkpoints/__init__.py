"""Save what a search has proven and found, and go on from there in a later run.

`keeper` decides when to save, and resumes. `contents` takes the search's state out and puts it
back, `identity` tells whether a file belongs to this problem and objective, and `file` has the
format. A method adds its own state through `search.saved_state`.
"""
