"""The command line: `main` starts it, `commands/` has a file for each command, and the other files are shared."""
