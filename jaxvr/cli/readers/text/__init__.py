"""Reading text: plain tables, and the tables in logs. ``reader.read_text`` is the way in."""
