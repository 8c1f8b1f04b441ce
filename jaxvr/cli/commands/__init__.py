"""The subcommands. Each goes from its flags to a report."""
