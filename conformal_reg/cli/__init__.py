"""The command line: arguments, output folders and exit codes."""
