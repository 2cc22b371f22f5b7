"""Study files, and the words in which any file states a problem.

Between a file and a problem stand *plain data*: tables, lists, text and numbers, as TOML and JSON give them.

    vocabulary.py          the types and keys that plain data may use
    toml_file.py           from a study file to plain data
    reader.py              from plain data to a problem, with nodes.py for errors that name the key
    sample_size_table.py   from the table of that name to the arguments of `sample_size`
    plain_data.py          from a problem to plain data
    template.py            from those to the text of a study file, with comments
    trial.py               the text of a two-arm trial to start from
"""
