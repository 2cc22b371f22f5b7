"""Reading tables as people save them: pilot data (`pilot.py`) and banks of items (`bank.py`).

A table is read rightly, refused with a message that names the cause, or read with a note on what was assumed.
Functions that take a list `notes` append such notes to it, and `fit` shows them as warnings.

Pilot data pass through these steps:

1. `sources.py` picks the reader. `delimited.py`, `workbooks.py` and `old_workbooks.py` go row by row
   (`rows.py`). `frames.py` goes column by column, and also takes the columns of `statistics_files.py`, whose
   dates `stored_dates.py` converts.
2. `layout.py` and `wide_form.py` say which column holds what. The reader returns a `DataTable` (`table.py`).
3. `selection.py` keeps the rows that `where=` asks for, and `cleaning.py` drops those that hold no data, such
   as units and totals.
4. `scores.py` gives each score its time (`times.py`, `time_labels.py`, `dates.py`) and its item's parameters
   (`items.py`). `covariates.py` codes the covariates. All of them read cells by `columns.py` and `cells.py`.
5. `people.py`, `clusters.py` and `restarting_ids.py` decide which rows belong to one subject.
6. `visits.py` and `time_grouping.py` find the planned visits behind the observed times.
7. `entry_errors.py` adds notes on what looks like a mistake in the table. `markers.py`, `visit_codes.py` and
   `missing_codes.py` add those on rows and numbers that are no measurements.
"""
