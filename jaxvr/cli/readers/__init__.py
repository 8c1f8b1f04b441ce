"""Reading the files of other programs as tables. ``files.read_table`` is the way in."""
