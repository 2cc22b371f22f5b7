"""Results, plans and allocations as files, and the check of their proofs.

A file holds its problem twice. The *stated* problem is in the words of study files, which people can read.
The *stored* matrices are the numbers that the exact checker works on. docs/proofs.md describes the format.

    document.py    the top-level keys, and reading and writing the JSON text
    saving.py      from a result to a file's data, with matrices.py for the stored matrices
    schema.py      the types, shapes and signs that the data must have
    link.py        how far the stored matrices are from those of the stated problem
    verifying.py   all the steps of the check, in order
    loading.py     from a file's data to a result

plans.py, allocations.py and allocation_loading.py add what a plan and an allocation need beyond that.
"""
