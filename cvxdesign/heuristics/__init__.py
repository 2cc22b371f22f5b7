"""Other methods, to compare against the certified optimum.

`compare.py` runs every method on every problem with every seed. `methods.py` lists the methods by name, and
each run gets a `Task` (`task.py`), which evaluates designs for it, counts them (`counting.py`) and enforces
its time limit. `scoring.py` turns the run into a row, and `comparison.py` holds the rows and shows them with
`words.py` and `plots.py`.

The fractional methods are in `classical.py` and `general.py`, and work on the scale of `shares.py`.
The whole-number methods are in `constructive.py` and `local_search.py`.
"""
